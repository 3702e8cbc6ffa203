"""The fitting methods that suit a model, by the names that users write."""

import inspect
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.description.leaks import has_strata
from cpgbayes.errors import InputError, check_choice, check_seed
from cpgbayes.families.base import Family
from cpgbayes.families.tweedie import TweedieFamily
from cpgbayes.findings import Finding, warn
from cpgbayes.inference.ep.fit import EpSettings, fit_ep
from cpgbayes.inference.laplace.estimate import fit_map, fit_mle
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import MarginalLikelihood
from cpgbayes.inference.leaks import methods as leaks
from cpgbayes.inference.leaks.marginal import ExactMarginal
from cpgbayes.inference.leaks.survey import survey_of
from cpgbayes.inference.nuts.chains import Density
from cpgbayes.inference.nuts.posterior import Posterior, fit_nuts
from cpgbayes.inference.nuts.sampler import Settings
from cpgbayes.inference.pql import fit_pql
from cpgbayes.inference.result import Result
from cpgbayes.threads import single_blas_thread
from cpgbayes.versions import versions

METHOD_NAMES = {
    "mle": "Maximum likelihood",
    "map": "Posterior mode (Laplace)",
    "ep": "Posterior (EP)",
    "nuts": "Posterior (NUTS)",
    "pql": "Penalised quasi-likelihood",
    "mcem": "Monte Carlo EM",
}


def methods_for(structure: Structure) -> dict[str, Callable[..., Result]]:
    """Return the fitting methods by name; each takes a structure, then its options."""
    if has_strata(structure):
        return {
            "mle": leaks.fit_mle,
            "map": leaks.fit_map,
            "nuts": leaks.fit_nuts,
            "mcem": leaks.fit_mcem,
        }
    methods: dict[str, Callable[..., Result]] = {
        "mle": fit_mle,
        "map": fit_map,
        "ep": fit_ep,
        "nuts": fit_nuts,
    }
    if isinstance(structure.family, TweedieFamily):
        methods["pql"] = fit_pql
    return methods


def check_options(structure: Structure, method: str, options: Mapping[str, Any]) -> list[str]:
    """Refuse an unknown method or option; return the names that the method takes."""
    methods = methods_for(structure)
    if method == "ep" and method not in methods:
        raise InputError(
            "RLOL and RDLOL have no fit by 'ep': their effects are far from Gaussian, and are "
            "integrated out exactly. Use 'nuts', which is already quick for them."
        )
    check_choice("method for this model", method, methods)
    accepted = list(inspect.signature(methods[method]).parameters)[1:]
    for name in options:
        check_choice(f"option of the {method!r} method", name, [x for x in accepted if x != "seed"])
    return accepted


def check_values(method: str, options: Mapping[str, Any]) -> None:
    """Refuse an option's value now, so that it does not end a run after other fits."""
    settings: dict[str, Callable[..., object]] = {"ep": EpSettings, "nuts": partial(Settings, 0)}
    if method in settings:
        settings[method](**options)


def run_method(structure: Structure, method: str, seed: int | None, /, **options: Any) -> Result:
    """Fit, record what it takes to repeat the fit, and warn of each grave finding."""
    seed = check_seed(seed)
    if "seed" in check_options(structure, method, options):
        options["seed"] = seed
    started = time.perf_counter()
    # Once it has freed a block this large, glibc keeps freed memory: a tenth of a quick fit's time.
    np.empty(4_000_000)
    with single_blas_thread():
        result = methods_for(structure)[method](structure, **options)
    seconds = time.perf_counter() - started
    info = {**result.info, "seed": seed, "seconds": seconds, "versions": versions()}
    findings = (*result.findings, *_family_findings(structure, result))
    for finding in findings:
        if finding.severity == "warning":
            warn(finding)
    return replace(result, info=info, findings=findings)


def _family_findings(structure: Structure, result: Result) -> list[Finding]:
    if type(structure.family).review is Family.review:
        return []
    with np.errstate(all="ignore"):
        inputs = np.broadcast_arrays(structure.y, *fitted_inputs(structure, result.point))[1:]
        cautions = structure.family.review(structure.observed, inputs, structure.weights)
    return [Finding(severity, "family", message, advice) for severity, message, advice in cautions]


def run_quietly(structure: Structure, method: str, seed: int, options: Mapping[str, Any]) -> Result:
    """Fit as one task among many: on one core, with no progress bar."""
    accepted = check_options(structure, method, options)
    quiet = {name: x for name, x in (("progressbar", False), ("cores", 1)) if name in accepted}
    return run_method(structure, method, seed, **{**quiet, **options})


def posterior_density(structure: Structure, seed: int) -> Density:
    """Return the posterior density in the coordinates that the sampler uses."""
    if has_strata(structure):
        return leaks.Posterior(structure, survey_of(structure), seed)
    return Posterior(structure)


def marginal_likelihood(structure: Structure, reml: bool = False) -> MarginalLikelihood:
    """Return the likelihood with the random effects integrated out."""
    if not has_strata(structure):
        return Marginal(structure, reml)
    if reml:
        raise InputError("This model has no coefficients for REML to integrate out.")
    return ExactMarginal(structure, survey_of(structure))
