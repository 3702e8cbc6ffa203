"""The fitting methods that suit a model, by the names that users write."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.description.leaks import StrataStructure
from cpgbayes.errors import InputError, check_choice, check_seed
from cpgbayes.families.base import Family
from cpgbayes.findings import Finding, warn
from cpgbayes.inference import latent_gaussian
from cpgbayes.inference.engine import Engine, Method
from cpgbayes.inference.laplace.objective import MarginalLikelihood
from cpgbayes.inference.leaks import engine as leaks
from cpgbayes.inference.nuts.chains import Density
from cpgbayes.inference.prior import PriorOptions, fit_prior
from cpgbayes.inference.result import Result
from cpgbayes.progress import one_clock, progress_shown
from cpgbayes.threads import single_blas_thread, using_cores
from cpgbayes.versions import versions

METHOD_NAMES = {
    "mle": "Maximum likelihood",
    "map": "Posterior mode (Laplace)",
    "ep": "Posterior (EP)",
    "nuts": "Posterior (NUTS)",
    "pql": "Penalised quasi-likelihood",
    "mcem": "Monte Carlo EM",
    "prior": "Prior (before the data)",
}
_ENGINES = {Structure: latent_gaussian.ENGINE, StrataStructure: leaks.ENGINE}

# The keywords of `Model.fit` as a user gave them, before they are checked.
type GivenOptions = Mapping[str, object]


def engine_for(structure: Structure) -> Engine:
    """Return what fits this kind of model."""
    structure.require_fittable()
    return _ENGINES[type(structure)]


def methods_for(structure: Structure) -> dict[str, Method]:
    """Return the methods that suit a model, by name."""
    return {**engine_for(structure).methods(structure), "prior": Method(PriorOptions, fit_prior)}


def find_method(structure: Structure, name: str) -> Method:
    """Return a method by its name, and refuse one that does not suit the model."""
    refusals = engine_for(structure).refusals
    methods = methods_for(structure)
    if isinstance(name, str) and name in refusals and name not in methods:
        raise InputError(refusals[name])
    check_choice("method for this model", name, methods)
    return methods[name]


def check_options(structure: Structure, name: str, given: GivenOptions) -> list[str]:
    """Refuse an unknown method or option, or a bad value; return the options that it takes.

    Call it before a series of fits, so that a slip does not end the run half way.
    """
    method = find_method(structure, name)
    for option in given:
        check_choice(f"option of the {name!r} method", option, method.option_names)
    method.options(0, **given)
    return method.option_names


def run_method(structure: Structure, name: str, seed: int | None, /, **given: object) -> Result:
    """Fit, record what it takes to repeat the fit, and warn of each grave finding."""
    seed = check_seed(seed)
    check_options(structure, name, given)
    method = find_method(structure, name)
    options = method.options(seed, **given)

    started = time.perf_counter()
    # Once it has freed a block this large, glibc keeps freed memory: a tenth of a quick fit's time.
    np.empty(4_000_000)
    cores = getattr(options, "cores", None)
    with single_blas_thread(), using_cores(cores), one_clock():
        result = method.fit(structure, options)
    seconds = time.perf_counter() - started
    info = {**result.info, "seed": seed, "seconds": seconds, "versions": versions()}
    findings = (*result.findings, *_family_findings(structure, result))
    for finding in findings:
        if finding.is_warning:
            warn(finding)
    return replace(result, info=info, findings=findings)


def _family_findings(structure: Structure, result: Result) -> list[Finding]:
    if result.is_prior or type(structure.family).review is Family.review:
        return []
    with np.errstate(all="ignore"):
        inputs = np.broadcast_arrays(structure.y, *fitted_inputs(structure, result.point))[1:]
        return structure.family.review(structure.records, inputs, structure.weights)


def run_quietly(structure: Structure, name: str, seed: int, given: GivenOptions) -> Result:
    """Fit as one task among many: on one core, with no progress bar."""
    accepted = find_method(structure, name).option_names
    quiet = {"progressbar": False, "cores": 1}
    defaults = {option: value for option, value in quiet.items() if option in accepted}
    with using_cores(1), progress_shown(False):
        return run_method(structure, name, seed, **{**defaults, **given})


def posterior_density(structure: Structure, seed: int) -> Density:
    """Return the posterior density in the coordinates that the sampler uses."""
    return engine_for(structure).posterior_density(structure, seed)


def marginal_likelihood(structure: Structure, reml: bool = False) -> MarginalLikelihood:
    """Return the likelihood with the random effects integrated out."""
    return engine_for(structure).marginal_likelihood(structure, reml)
