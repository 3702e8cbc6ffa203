"""The ways to fit RLOL and RDLOL; each takes a structure and returns a `Result`."""

from dataclasses import dataclass, replace

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.prior_density import log_prior
from cpgbayes.errors import InputError, check_count
from cpgbayes.findings import Finding
from cpgbayes.inference.laplace.diagnostics import diagnose
from cpgbayes.inference.laplace.estimate import determination, fit_laplace, wald_summary
from cpgbayes.inference.laplace.objective import Target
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
from cpgbayes.inference.result import Result
from cpgbayes.streams import Stream, stream_of

_FEW_STRATA = 10
_PAIRS = (("a", "b"), ("c", "d"))


def fit_mle(structure: Structure) -> Result:
    """Maximise the exact likelihood."""
    survey = survey_of(structure)
    result = fit_laplace(ExactMarginal(structure, survey), priors=False)
    summary, findings = result.summary, list(result.findings)
    for shape, rate in _PAIRS:
        # Where strata may be all alike, the rate follows the shape without end. Its own profile
        # cannot see that, because the shape stops at its limit.
        if {shape, rate} <= set(summary.index) and summary.at[shape, "upper"] == np.inf:
            summary.at[rate, "upper"] = np.inf
            if any(x.topic == "limit" and x.message.startswith(f"{shape} ") for x in findings):
                summary.loc[[shape, rate], "se"] = np.inf
                findings = [x for x in findings if not x.message.startswith(f"{rate} ")]
    return _with_findings(replace(result, findings=tuple(findings)), survey)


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
        self._centre, self._root = optimum.point.x, optimum.root
        self._survey, self._rng = survey, stream_of(seed, Stream.STRATA)
        self.size, self.rows = len(self._centre), len(structure.y)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density, up to a constant, and its gradient."""
        target, survey = self._target, self._survey
        assert target.table is not None
        x = target.whole(self._centre + self._root @ z)
        prior, pull, working, slopes = log_prior(x, *target.table)
        if not np.abs(working).max() < 300 or (clumps := survey.clumps(np.exp(working))) is None:
            return -np.inf, np.zeros(self.size)
        excess = (
            clumps.moments(covariances=False).means - law_moments(clumps.theta, survey.discrete)[0]
        )
        gradient = clumps.theta * excess.sum(axis=0) * slopes + pull
        return clumps.loglik + prior, gradient[target.free] @ self._root

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the parameters for each row of `z`, with an exact draw of every effect."""
        x = np.array([self._target.whole(row) for row in self._centre + z @ self._root.T])
        return complete_states(self._survey, self._target.bounds.expand(x)[0], self._rng)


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
    if (mode := marginal.evaluate(np.log(outcome.theta))) is None:
        raise InputError(TOO_MANY_CLUMPS)
    curvatures, axes = np.linalg.eigh(outcome.information)
    root = np.zeros((4, len(free)))
    root[free] = axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    point, gaussian = marginal.state(mode), marginal.gaussian(mode, root, Bounds.plain(4))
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
        findings.insert(0, Finding("warning", "convergence", message, advice))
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
    findings = list(result.findings)
    if survey.exhausted and not result.converged:
        findings.append(Finding("warning", "limit", TOO_MANY_CLUMPS, ""))
    seen = int(np.count_nonzero(survey.positives))
    if seen < _FEW_STRATA and not result.has_draws:
        message = (
            f"The laws of the effects rest on {seen} {'stratum' if seen == 1 else 'strata'} with "
            "a catch, too few for quick intervals to have their stated coverage."
        )
        findings.append(Finding("note", "size", message, "Use fit('nuts')."))
    c = np.exp(result.point[2] if result.draws is None else result.draws[..., 2])
    if np.min(c) <= 1 and (empty := len(survey.positives) - seen):
        where = "" if result.draws is None else f" in {np.mean(c <= 1):.2%} of the draws"
        message = (
            f"c is at most 1{where}, so clump size and biomass have no mean in the {empty} empty "
            f"{'stratum' if empty == 1 else 'strata'}, and neither has a total that includes one."
        )
        advice = "Use the medians and intervals, or keep c above 1 with a prior or with `fixed`."
        findings.append(Finding("note", "moments", message, advice))
    return replace(result, findings=tuple(findings))
