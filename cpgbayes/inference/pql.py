"""Penalised quasi-likelihood with REML variances (Schall 1991), as Candy (2004) fits his GLMM.

Each round finds the coefficients and effects that maximise the penalised quasi-likelihood, turns
the response into a Gaussian working one there, and estimates phi and the variances from that by
REML. The power p is outside this scheme: it is fixed, or minimises the extended quasi-deviance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs, residual_df
from cpgbayes.errors import InputError
from cpgbayes.families.base import Derivatives, Inputs, Likelihood
from cpgbayes.findings import Finding, warning
from cpgbayes.inference.laplace.estimate import fit_laplace, fit_mle
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.mode import Mode
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.result import LEVEL, Result, normal_quantile
from cpgbayes.terms.base import Term

POWER_RANGE = (1.01, 1.99)
_MOST_ROUNDS = 100
# PQL has settled when a round changes no parameter by this much, where 1 is a large change.
_TOLERANCE = 1e-5
# Of the central difference in p that gives the quasi-deviance's curvature.
_CURVATURE_STEP = 0.005
# A quasi-deviance estimate of p departs when it is this far off, and two standard errors.
_DEPARTURE = 0.03


class WorkingLikelihood(Likelihood):
    """A Gaussian for the working response, with variance phi over each row's weight."""

    def __init__(self, structure: Structure, predictors: np.ndarray) -> None:
        link = structure.link
        eta = predictors[0]
        log_mean = eta if link is None else link.input(eta, structure.training_offsets[1])
        log_mean_per_eta = 1.0 if link is None else link.derivatives(eta, log_mean)[0]
        relative_error = structure.y * np.exp(-log_mean) - 1
        working_response = eta + relative_error / log_mean_per_eta
        super().__init__(structure.family, working_response, structure.weights)
        self._frequency = structure.weights
        # The weight of iteratively reweighted least squares: (d mu / d eta)² / mu^p.
        power = structure.family.slots[2].scale.natural(predictors[2])
        self._log_weight = (2 - power) * log_mean + np.log(log_mean_per_eta**2)

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return each row's log-density, with derivatives in the predictor and in log phi."""
        eta, log_phi, _ = inputs
        log_precision = self._log_weight - log_phi
        precision = np.exp(log_precision)
        residual = self.y - eta
        square = precision * residual**2
        # The derivatives in p, the third slot, stay zero.
        gradient = np.zeros((3, len(square)))
        gradient[0] = precision * residual
        gradient[1] = (square - 1) / 2
        hessian = np.zeros((3, 3, len(square)))
        hessian[0, 0] = -precision
        hessian[1, 1] = -square / 2
        hessian[0, 1] = hessian[1, 0] = -gradient[0]
        value = (log_precision - square - np.log(2 * np.pi)) / 2
        return Derivatives(*(part * self._frequency for part in (value, gradient, hessian)))


class _LastRound(NamedTuple):
    """The working model at which PQL stopped, and its REML maximum."""

    working_model: Marginal
    mode: Mode
    settled: bool
    rounds: int


class QuasiFits:
    """PQL fits of one model at chosen values of p; each starts from the one before."""

    def __init__(self, structure: Structure) -> None:
        if any(term.slot for term in structure.terms):
            raise InputError("PQL takes no random terms in the dispersion. Use fit('mle').")
        self.structure = structure
        self.power_index = structure.names.index("p")
        self._start = structure.start

    def fit(self, power: float, level: float = LEVEL) -> Result:
        """Return the fit of the model with p held at `power`."""
        working_model, mode, settled, rounds = self._iterate(power)
        result = fit_laplace(working_model, priors=False, start=mode.working, level=level)
        findings = result.findings
        if not settled:
            message = f"PQL did not converge in {rounds} rounds, so its estimates are not final."
            unsettled = warning("pql-not-converged", message, "Use fit('mle').", rounds=rounds)
            findings = (unsettled, *findings)
        return replace(
            result,
            method="pql",
            converged=result.converged and settled,
            loglik=None,
            findings=findings,
            info={"rounds": rounds},
        )

    def _iterate(self, power: float) -> _LastRound:
        """Alternate between the effects and the variances, with p held at `power`."""
        structure = self.structure.holding({"p": float(power)})
        working = self._warm_start(structure)
        tweedie_model = Marginal(structure, reml=True)
        working_model = Marginal(structure, reml=True)
        settled = False
        rounds = 0
        while not settled and rounds < _MOST_ROUNDS:
            # The Tweedie's own likelihood has the same mode as its quasi-likelihood.
            mode = tweedie_model.evaluate(working)
            if mode is None:
                raise InputError(f"PQL found no finite fit at p = {power:g}. Use fit('mle').")
            working = tweedie_model.state(mode)[: len(working)]

            working_model.likelihood = WorkingLikelihood(structure, mode.predictors)
            working_model.anchor = None  # its last mode was that of another response
            target = Target(working_model, priors=False, start=working)
            best = target.minimise(polish=False).point.detail
            settled = tweedie_model.reach(best.working - working) < _TOLERANCE
            working = best.working
            rounds += 1
        self._start = working
        return _LastRound(working_model, best, settled, rounds)

    def _warm_start(self, structure: Structure) -> np.ndarray:
        """Return the last fit's parameters, moved to suit the p that `structure` holds."""
        working = self._start.copy()
        working[self.power_index] = structure.start[self.power_index]
        dispersion = structure.predictors[1]
        if dispersion.design is None and "phi" in structure.free_names:
            # This keeps the variance of a typical catch where it was.
            change = self._power(working) - self._power(self._start)
            working[dispersion.columns] -= change * np.log(np.average(structure.y))
        # A standard deviation that started at zero would stay there.
        for index in structure.folded:
            working[index] = max(working[index], 0.1 * structure.start[index])
        return working

    def deviance(self, power: float) -> float:
        """Return the extended quasi-deviance: Candy's equation 7, or 9 with random terms."""
        structure = self.structure
        last = self._iterate(power)
        point = last.working_model.state(last.mode)
        inputs = fitted_inputs(structure, point)
        y = structure.y
        frequency = structure.weights

        # Phi is rescaled to the mean deviance. The deviances, of the rows and of the effects, then
        # add up to the number of records less that of coefficients.
        deviance = frequency @ structure.family.deviance(y, inputs)
        mean_deviance = deviance / residual_df(structure, point)
        log_phi = np.broadcast_to(inputs[1] + np.log(mean_deviance), y.shape)
        coefficients = np.sum(structure.free < structure.predictors[0].columns.stop)
        total = frequency.sum() - coefficients

        # Each catch adds log(2 pi phi y^p), and each effect log(2 pi sigma²).
        caught = y > 0
        log_variances = log_phi[caught] + np.log(2 * np.pi) + power * np.log(y[caught])
        total += frequency[caught] @ log_variances
        for term in structure.terms:
            sds = self._effect_sds(term, point, power)
            total += term.shape[0] * np.log(2 * np.pi * sds**2).sum()
        return float(total)

    def _effect_sds(self, term: Term, point: np.ndarray, power: float) -> np.ndarray:
        """Return the sd of each of a level's effects given those before it, if none is zero."""
        if not term.is_exchangeable:
            raise InputError(
                f"The extended quasi-deviance is for grouped random terms, not {term.text}. "
                "Hold p with fixed={'p': 1.5}, or use fit('mle')."
            )
        cholesky = term.covariance.factor(point[term.parameters])[0]
        sds = np.abs(np.diag(cholesky))
        units = np.array([self.structure.parameters[index].unit for index in term.parameters])
        if (sds < 1e-3 * units[: len(sds)]).any():
            raise InputError(
                f"The variance of ({term.name}) is zero at p = {power:.3g}, where the extended "
                "quasi-deviance has no minimum. Drop the term, or hold p with fixed={'p': 1.5}."
            )
        return sds

    def best_power(self) -> tuple[float, float]:
        """Return the p that minimises the extended quasi-deviance, and its standard error."""
        from scipy.optimize import minimize_scalar

        best = minimize_scalar(self.deviance, bounds=POWER_RANGE, options={"xatol": 1e-3})
        power = float(best.x)
        if np.abs(power - np.array(POWER_RANGE)).min() < _CURVATURE_STEP:
            return power, np.inf
        sides = [self.deviance(power + step) for step in (-_CURVATURE_STEP, _CURVATURE_STEP)]
        curvature = (sum(sides) - 2 * best.fun) / _CURVATURE_STEP**2
        # A deviance is minus twice a log-likelihood, so the information is half its curvature.
        se = float(np.sqrt(2 / curvature)) if curvature > 0 else np.inf
        return power, se

    def _power(self, working: np.ndarray) -> float:
        scale = self.structure.parameters[self.power_index].scale
        return float(scale.natural(working[self.power_index]))


def departure(quasi: float, full: Result) -> Finding | None:
    """Say so if the quasi-deviance estimate of p is not what the full likelihood gives."""
    estimate, se = full.summary.loc["p", ["estimate", "se"]]
    allowed = max(_DEPARTURE, 2 * se if np.isfinite(se) else 0)
    if abs(quasi - estimate) <= allowed:
        return None
    message = (
        f"The extended quasi-deviance puts p at {quasi:.3f}, and the full likelihood at "
        f"{estimate:.3f}. The quasi-deviance is biased when catches hold few summands, which is "
        "when zeros are common."
    )
    advice = f"Hold p with fixed={{'p': {estimate:.2f}}}, or use fit('mle')."
    return warning("quasi-power-biased", message, advice, quasi=quasi, likelihood=estimate)


def fit_pql(structure: Structure, level: float = LEVEL) -> Result:
    """Fit a Tweedie model by PQL; a free p is estimated by the extended quasi-deviance."""
    fits = QuasiFits(structure)
    fixed_power = structure.parameters[fits.power_index].fixed
    if fixed_power is not None:
        return fits.fit(fixed_power, level)
    power, se = fits.best_power()
    result = fits.fit(power, level)

    # That fit held p, so its summary lacks the row.
    half_width = normal_quantile(level) * se
    summary = result.summary.copy()
    summary.loc["p"] = (power, se, max(power - half_width, 1.0), min(power + half_width, 2.0))
    summary = summary.loc[structure.free_names]
    findings = result.findings
    if finding := departure(power, fit_mle(structure)):
        findings = (*findings, finding)
    return replace(result, summary=summary, findings=findings)
