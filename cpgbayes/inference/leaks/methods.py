"""The ways to fit RLOL and RDLOL; each takes a structure and returns a `Result`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import log_prior
from cpgbayes.errors import InputError, check_count
from cpgbayes.findings import Finding, note, warning
from cpgbayes.inference.laplace.diagnostics import diagnose
from cpgbayes.inference.laplace.estimate import fit_laplace
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.laplace.wald import determination, wald_summary
from cpgbayes.inference.leaks.marginal import ExactMarginal
from cpgbayes.inference.leaks.mcem import run_mcem
from cpgbayes.inference.leaks.survey import (
    TOO_MANY_CLUMPS,
    Survey,
    complete_states,
    law_moments,
    survey_of,
)
from cpgbayes.inference.nuts.options import NutsOptions
from cpgbayes.inference.nuts.sampler import sample_posterior
from cpgbayes.inference.result import LEVEL, Result
from cpgbayes.streams import Stream, stream_of

_FEW_STRATA = 10
_SHAPES_AND_RATES = (("a", "b"), ("c", "d"))
# Beyond this the log of a parameter overflows in the sums.
_LARGEST_LOG = 300


def fit_mle(structure: Structure, level: float = LEVEL) -> Result:
    """Maximise the exact likelihood."""
    survey = survey_of(structure)
    result = fit_laplace(ExactMarginal(structure, survey), priors=False, level=level)
    for shape, rate in _SHAPES_AND_RATES:
        result = _with_rate_unbounded(result, shape, rate)
    return _with_findings(result, survey)


def _with_rate_unbounded(result: Result, shape: str, rate: str) -> Result:
    """Take away a rate's upper limit if its shape has none.

    Where strata may be all alike, the rate follows the shape without end. The rate's own profile
    cannot see that, because the shape stops at its limit.
    """
    both_are_free = {shape, rate} <= set(result.summary.index)
    if not (both_are_free and result.summary.at[shape, "upper"] == np.inf):
        return result
    summary = result.summary.copy()
    summary.at[rate, "upper"] = np.inf
    findings = result.findings
    at_limit = [x.details["parameter"] for x in findings if x.code == "parameter-at-limit"]
    if shape in at_limit:
        summary.loc[[shape, rate], "se"] = np.inf
        # The shape's finding covers both.
        findings = tuple(x for x in findings if x.details.get("parameter") != rate)
    return replace(result, summary=summary, findings=findings)


def fit_map(structure: Structure) -> Result:
    """Find the mode of the posterior of the logs of a, b, c and d."""
    survey = survey_of(structure)
    return _with_findings(fit_laplace(ExactMarginal(structure, survey), priors=True), survey)


class Posterior:
    """The exact posterior density of the free parameters, whitened at its mode."""

    def __init__(self, structure: Structure, survey: Survey, seed: int) -> None:
        self._target = Target(ExactMarginal(structure, survey), priors=True)
        optimum = self._target.minimise()
        if survey.exhausted and not optimum.converged:
            raise InputError(TOO_MANY_CLUMPS)
        self._centre = optimum.point.x
        self._root = optimum.root
        self._survey = survey
        self._rng = stream_of(seed, Stream.STRATA)
        self.size = len(self._centre)
        self.rows = len(structure.y)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density, up to a constant, and its gradient."""
        target = self._target
        survey = self._survey
        assert target.table is not None
        x = target.whole(self._centre + self._root @ z)
        prior, prior_gradient, working, working_by_x = log_prior(x, *target.table)
        in_range = np.abs(working).max() < _LARGEST_LOG
        clumps = survey.clumps(np.exp(working)) if in_range else None
        if clumps is None:
            return -np.inf, np.zeros(self.size)
        # The gradient in theta is the statistics' mean given the catches, less their prior mean.
        prior_means, _ = law_moments(clumps.theta, survey.discrete)
        excess = clumps.moments(covariances=False).means - prior_means
        gradient = clumps.theta * excess.sum(axis=0) * working_by_x + prior_gradient
        return clumps.loglik + prior, gradient[target.free] @ self._root

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the parameters for each row of `z`, with an exact draw of every effect."""
        x = np.array([self._target.whole(row) for row in self._centre + z @ self._root.T])
        working = self._target.bounds.expand(x)[0]
        return complete_states(self._survey, working, self._rng)


def fit_nuts(structure: Structure, options: NutsOptions) -> Result:
    """Sample a, b, c and d with the strata integrated out, then draw the strata exactly."""
    survey = survey_of(structure)
    result = sample_posterior(structure, [Posterior(structure, survey, options.seed)], options)
    return _with_findings(result, survey)


@dataclass(frozen=True)
class McemOptions:
    """The options of ``fit("mcem")``, checked.

    `particles` is the first round's number per stratum, and `tolerance` the Monte Carlo error
    allowed, in standard errors. The default keeps estimates within 0.02 of the exact ones.
    """

    seed: int
    particles: int = 1000
    tolerance: float = 0.005

    def __post_init__(self) -> None:
        check_count("particles", self.particles, 100)
        if not (isinstance(self.tolerance, float) and 0 < self.tolerance < 1):
            raise InputError(
                f"`tolerance` must be between 0 and 1, such as 0.01, not {self.tolerance!r}."
            )


def fit_mcem(structure: Structure, options: McemOptions) -> Result:
    """Maximise the likelihood by Monte Carlo EM."""
    survey = survey_of(structure)
    free = structure.free
    rng = stream_of(options.seed, Stream.STRATA)
    start = np.exp(structure.start)
    outcome = run_mcem(
        survey, start, free, rng, size=int(options.particles), tolerance=options.tolerance
    )
    # The log-likelihood and the strata's effects at the estimates need no simulation.
    marginal = ExactMarginal(structure, survey)
    mode = marginal.evaluate(np.log(outcome.theta))
    if mode is None:
        raise InputError(TOO_MANY_CLUMPS)

    # A root of the inverse of the simulated information, which may not be positive definite.
    curvatures, axes = np.linalg.eigh(outcome.information)
    root = np.zeros((4, len(free)))
    root[free] = axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    point = marginal.state(mode)
    gaussian = marginal.gaussian(mode, root, Bounds.plain(4))
    summary = wald_summary(structure, point, gaussian)
    summary["mc_se"] = outcome.error * summary["se"]
    standing = determination(structure, point, gaussian, False)
    findings = list(diagnose(structure, point, gaussian, standing, True, False))
    if not outcome.converged:
        message = (
            f"Monte Carlo EM did not converge in {outcome.steps:,} steps with up to "
            f"{outcome.particles:,} particles, so its estimates cannot be trusted."
        )
        advice = "EM crawls when strata are alike or zeros are rare. fit('mle') is exact."
        details = {"steps": outcome.steps, "particles": outcome.particles}
        findings.insert(0, warning("mcem-not-converged", message, advice, **details))
    info = {
        "steps": outcome.steps,
        "rounds": outcome.rounds,
        "particles": outcome.particles,
        "effective_particles": outcome.effective.tolist(),
    }
    result = Result(
        "mcem", point, summary, outcome.converged, -mode.value, tuple(findings), gaussian, info=info
    )
    return _with_findings(result, survey)


def _with_findings(result: Result, survey: Survey) -> Result:
    """Add what is doubtful about this kind of model in particular."""
    return replace(result, findings=(*result.findings, *_strata_findings(result, survey)))


def _strata_findings(result: Result, survey: Survey) -> Iterator[Finding]:
    if survey.exhausted and not result.converged:
        yield warning("too-many-clumps", TOO_MANY_CLUMPS)

    with_catch = int(np.count_nonzero(survey.positives))
    if with_catch < _FEW_STRATA and not result.has_draws:
        message = (
            f"The laws of the effects rest on {with_catch} {_strata(with_catch)} with a catch, "
            "too few for quick intervals to have their stated coverage."
        )
        yield note("few-strata", message, "Use fit('nuts').", strata=with_catch)

    empty = len(survey.positives) - with_catch
    c = np.exp(result.point[2] if result.draws is None else result.draws[..., 2])
    if np.min(c) <= 1 and empty:
        where = "" if result.draws is None else f" in {np.mean(c <= 1):.2%} of the draws"
        message = (
            f"Clump size varies so much between strata (c is at most 1{where}) that it and the "
            f"biomass have no mean in the {empty} empty {_strata(empty)}, and neither has a total "
            "that includes one."
        )
        advice = "Use the medians and intervals, or keep c above 1 with a prior or with `fixed`."
        yield note("empty-strata-no-mean", message, advice, strata=empty, least_c=np.min(c))


def _strata(count: int) -> str:
    return "stratum" if count == 1 else "strata"
