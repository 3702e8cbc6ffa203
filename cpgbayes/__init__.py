"""Models for data that are positive except for exact zeros, and for counts without zeros."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cpgbayes.versions import __version__ as __version__

# Public name -> module. Loading on first use keeps PyMC and Matplotlib out of `import cpgbayes`.
_EXPORTS = {
    "DiscreteLawOfLeaks": "distributions.leaks",
    "Fit": "fit",
    "FitWarning": "errors",
    "GeneralizedGamma": "distributions.gengamma",
    "HurdleGeneralizedGamma": "distributions.gengamma",
    "InputError": "errors",
    "LawOfLeaks": "distributions.leaks",
    "Mesh": "meshes",
    "Model": "model",
    "PoissonGamma": "distributions.tweedie",
    "Prior": "priors",
    "Tweedie": "distributions.tweedie",
    "ZeroTruncatedNegativeBinomial": "distributions.truncated",
    "ZeroTruncatedPoisson": "distributions.truncated",
    "add_xy": "meshes",
    "bambi_family": "bridge.bambi_families",
    "bambi_priors": "bridge.bambi_families",
    "calibrate": "workflow.calibration",
    "compare": "analysis.comparison.ranking",
    "compare_uncertainty": "analysis.comparison.uncertainty",
    "delta": "factories",
    "design_index": "analysis.indices.design",
    "fit_many": "workflow.many",
    "glmm": "factories",
    "kfold": "analysis.comparison.crossvalidation",
    "link_profile": "workflow.powers",
    "load": "factories",
    "lr_test": "workflow.likelihood_ratio",
    "mesh": "meshes",
    "mesh_sensitivity": "analysis.comparison.mesh_sensitivity",
    "pgm": "factories",
    "power_profile": "workflow.powers",
    "rdlol": "factories",
    "read_mesh": "meshes",
    "read_table": "tables",
    "report": "reporting.page",
    "retrospective": "analysis.comparison.retrospective",
    "rlol": "factories",
    "simulation_study": "workflow.studies",
    "step_indices": "analysis.comparison.steps",
    "stock_synthesis": "workflow.assessment",
    "stock_synthesis_composition": "workflow.assessment_compositions",
    "summand_check": "workflow.summands",
    "taylor": "workflow.taylor",
    "truncation_table": "workflow.truncation",
}
_SUBPACKAGES = ("datasets", "plots", "stats")

__all__ = sorted([*_EXPORTS, *_SUBPACKAGES])

if TYPE_CHECKING:
    from cpgbayes.analysis.comparison.crossvalidation import kfold as kfold
    from cpgbayes.analysis.comparison.mesh_sensitivity import mesh_sensitivity as mesh_sensitivity
    from cpgbayes.analysis.comparison.ranking import compare as compare
    from cpgbayes.analysis.comparison.retrospective import retrospective as retrospective
    from cpgbayes.analysis.comparison.steps import step_indices as step_indices
    from cpgbayes.analysis.comparison.uncertainty import compare_uncertainty as compare_uncertainty
    from cpgbayes.analysis.indices.design import design_index as design_index
    from cpgbayes.bridge.bambi_families import bambi_family as bambi_family
    from cpgbayes.bridge.bambi_families import bambi_priors as bambi_priors
    from cpgbayes.distributions.gengamma import GeneralizedGamma as GeneralizedGamma
    from cpgbayes.distributions.gengamma import HurdleGeneralizedGamma as HurdleGeneralizedGamma
    from cpgbayes.distributions.leaks import DiscreteLawOfLeaks as DiscreteLawOfLeaks
    from cpgbayes.distributions.leaks import LawOfLeaks as LawOfLeaks
    from cpgbayes.distributions.truncated import (
        ZeroTruncatedNegativeBinomial as ZeroTruncatedNegativeBinomial,
    )
    from cpgbayes.distributions.truncated import ZeroTruncatedPoisson as ZeroTruncatedPoisson
    from cpgbayes.distributions.tweedie import PoissonGamma as PoissonGamma
    from cpgbayes.distributions.tweedie import Tweedie as Tweedie
    from cpgbayes.errors import FitWarning as FitWarning
    from cpgbayes.errors import InputError as InputError
    from cpgbayes.factories import delta as delta
    from cpgbayes.factories import glmm as glmm
    from cpgbayes.factories import load as load
    from cpgbayes.factories import pgm as pgm
    from cpgbayes.factories import rdlol as rdlol
    from cpgbayes.factories import rlol as rlol
    from cpgbayes.fit import Fit as Fit
    from cpgbayes.meshes import Mesh as Mesh
    from cpgbayes.meshes import add_xy as add_xy
    from cpgbayes.meshes import mesh as mesh
    from cpgbayes.meshes import read_mesh as read_mesh
    from cpgbayes.model import Model as Model
    from cpgbayes.priors import Prior as Prior
    from cpgbayes.reporting.page import report as report
    from cpgbayes.tables import read_table as read_table
    from cpgbayes.workflow.assessment import stock_synthesis as stock_synthesis
    from cpgbayes.workflow.assessment_compositions import (
        stock_synthesis_composition as stock_synthesis_composition,
    )
    from cpgbayes.workflow.calibration import calibrate as calibrate
    from cpgbayes.workflow.likelihood_ratio import lr_test as lr_test
    from cpgbayes.workflow.many import fit_many as fit_many
    from cpgbayes.workflow.powers import link_profile as link_profile
    from cpgbayes.workflow.powers import power_profile as power_profile
    from cpgbayes.workflow.studies import simulation_study as simulation_study
    from cpgbayes.workflow.summands import summand_check as summand_check
    from cpgbayes.workflow.taylor import taylor as taylor
    from cpgbayes.workflow.truncation import truncation_table as truncation_table


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"cpgbayes.{name}")
    if name in _EXPORTS:
        return getattr(import_module(f"cpgbayes.{_EXPORTS[name]}"), name)
    raise AttributeError(f"module 'cpgbayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
