"""Penalised quasi-likelihood with REML variances (Schall 1991), as Candy (2004) fits his GLMM.

Each round finds the coefficients and effects that maximise the penalised quasi-likelihood, turns
the response into a Gaussian working one there, and estimates phi and the variances from that by
REML. The power p is outside this scheme: it is fixed, or minimises the extended quasi-deviance.
"""

from dataclasses import replace

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs, residual_df
from cpgbayes.errors import InputError
from cpgbayes.families.base import Derivatives, Inputs, Likelihood
from cpgbayes.findings import Finding
from cpgbayes.inference.laplace.estimate import fit_laplace, fit_mle
from cpgbayes.inference.laplace.marginal import Marginal, Mode
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.result import LEVEL, Result, normal_quantile

POWER_RANGE = (1.01, 1.99)
_ROUNDS = 100
_TOLERANCE = 1e-5
_CURVATURE_STEP = 0.005
# A quasi-deviance estimate of p departs when it is this far off, and two standard errors.
_DEPARTURE = 0.03


class WorkingLikelihood(Likelihood):
    """A Gaussian for the working response, with variance phi over each row's weight."""

    def __init__(self, structure: Structure, predictors: np.ndarray) -> None:
        family, link, eta = structure.family, structure.link, predictors[0]
        log_mean = eta if link is None else link.input(eta, structure.training_offsets[1])
        slope = 1.0 if link is None else link.derivatives(eta, log_mean)[0]
        response = eta + (structure.y * np.exp(-log_mean) - 1) / slope
        super().__init__(family, response, structure.weights)
        self._repeats = structure.weights
        power = family.slots[2].scale.natural(predictors[2])
        self._log_weight = (2 - power) * log_mean + np.log(slope**2)

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return each row's log-density, with derivatives in the predictor and in log phi."""
        log_precision = self._log_weight - inputs[1]
        precision, residual = np.exp(log_precision), self.y - inputs[0]
        square = precision * residual**2
        gradient, hessian = np.zeros((3, len(square))), np.zeros((3, 3, len(square)))
        gradient[0], gradient[1] = precision * residual, (square - 1) / 2
        hessian[0, 0], hessian[1, 1] = -precision, -square / 2
        hessian[0, 1] = hessian[1, 0] = -gradient[0]
        value = (log_precision - square - np.log(2 * np.pi)) / 2
        return Derivatives(*(part * self._repeats for part in (value, gradient, hessian)))


class QuasiFits:
    """PQL fits of one model at chosen values of p; each starts from the one before."""

    def __init__(self, structure: Structure) -> None:
        if any(term.slot for term in structure.terms):
            raise InputError("PQL takes no random terms in the dispersion. Use fit('mle').")
        self.structure, self.place = structure, structure.names.index("p")
        self._start = structure.start

    def fit(self, power: float) -> Result:
        """Return the fit of the model with p held at `power`."""
        gaussian, mode, settled, rounds = self._iterate(power)
        result = fit_laplace(gaussian, priors=False, start=mode.working)
        findings = result.findings
        if not settled:
            message = f"PQL did not converge in {rounds} rounds, so its estimates are not final."
            findings = (Finding("warning", "convergence", message, "Use fit('mle')."), *findings)
        return replace(
            result,
            method="pql",
            converged=result.converged and settled,
            loglik=None,
            findings=findings,
            info={"rounds": rounds},
        )

    def _iterate(self, power: float) -> tuple[Marginal, Mode, bool, int]:
        """Return the last working model and its maximum, whether it settled, and the rounds."""
        structure = self.structure.holding({"p": float(power)})
        working = self._start.copy()
        working[self.place] = structure.start[self.place]
        if (dispersion := structure.predictors[1]).design is None and "phi" in structure.free_names:
            # This keeps the variance of a typical catch where it was.
            change = self._power(working) - self._power(self._start)
            working[dispersion.columns] -= change * np.log(np.average(structure.y))
        for index in structure.folded:
            working[index] = max(working[index], 0.1 * structure.start[index])
        exact, gaussian = Marginal(structure, reml=True), Marginal(structure, reml=True)
        settled, rounds = False, 0
        while not settled and rounds < _ROUNDS:
            if (mode := exact.evaluate(working)) is None:
                raise InputError(f"PQL found no finite fit at p = {power:g}. Use fit('mle').")
            working = exact.state(mode)[: len(working)]
            gaussian.likelihood, gaussian.anchor = (
                WorkingLikelihood(structure, mode.predictors),
                None,
            )
            target = Target(gaussian, priors=False, start=working)
            best = target.minimise(polish=False).point.detail
            settled = exact.reach(best.working - working) < _TOLERANCE
            working, rounds = best.working, rounds + 1
        self._start = working
        return gaussian, best, settled, rounds

    def deviance(self, power: float) -> float:
        """Return the extended quasi-deviance: Candy's equation 7, or 9 with random terms."""
        gaussian, mode, *_ = self._iterate(power)
        structure, point = self.structure, gaussian.state(mode)
        y, weights, inputs = structure.y, structure.weights, fitted_inputs(structure, point)
        ratio = weights @ structure.family.deviance(y, inputs) / residual_df(structure, point)
        log_phi, caught = np.broadcast_to(inputs[1] + np.log(ratio), y.shape), y > 0
        total = weights.sum() - np.sum(structure.free < structure.predictors[0].columns.stop)
        total += weights[caught] @ (log_phi[caught] + np.log(2 * np.pi) + power * np.log(y[caught]))
        for term in structure.terms:
            if not term.is_exchangeable:
                raise InputError(
                    f"The extended quasi-deviance is for grouped random terms, not {term.text}. "
                    "Hold p with fixed={'p': 1.5}, or use fit('mle')."
                )
            sds = np.abs(np.diag(term.covariance.factor(point[term.parameters])[0]))
            units = np.array([structure.parameters[place].unit for place in term.parameters])
            if (sds < 1e-3 * units[: len(sds)]).any():
                raise InputError(
                    f"The variance of ({term.name}) is zero at p = {power:.3g}, where the extended "
                    "quasi-deviance has no minimum. Drop the term, or hold p with fixed={'p': 1.5}."
                )
            total += term.shape[0] * np.log(2 * np.pi * sds**2).sum()
        return float(total)

    def best_power(self) -> tuple[float, float]:
        """Return the p that minimises the extended quasi-deviance, and its standard error."""
        from scipy.optimize import minimize_scalar

        best = minimize_scalar(self.deviance, bounds=POWER_RANGE, options={"xatol": 1e-3})
        if np.abs(best.x - np.array(POWER_RANGE)).min() < _CURVATURE_STEP:
            return float(best.x), np.inf
        sides = [self.deviance(best.x + step) for step in (-_CURVATURE_STEP, _CURVATURE_STEP)]
        curvature = (sum(sides) - 2 * best.fun) / _CURVATURE_STEP**2
        return float(best.x), float(np.sqrt(2 / curvature)) if curvature > 0 else np.inf

    def _power(self, working: np.ndarray) -> float:
        return float(self.structure.parameters[self.place].scale.natural(working[self.place]))


def departure(quasi: float, full: Result) -> Finding | None:
    """Say so if the quasi-deviance estimate of p is not what the full likelihood gives."""
    estimate, se = full.summary.loc["p", ["estimate", "se"]]
    if abs(quasi - estimate) <= max(_DEPARTURE, 2 * se if np.isfinite(se) else 0):
        return None
    message = (
        f"The extended quasi-deviance puts p at {quasi:.3f}, and the full likelihood at "
        f"{estimate:.3f}. The quasi-deviance is biased when catches hold few summands, which is "
        "when zeros are common."
    )
    advice = f"Hold p with fixed={{'p': {estimate:.2f}}}, or use fit('mle')."
    return Finding("warning", "approximation", message, advice)


def fit_pql(structure: Structure) -> Result:
    """Fit a Tweedie model by PQL; a free p is estimated by the extended quasi-deviance."""
    fits = QuasiFits(structure)
    parameter = structure.parameters[fits.place]
    if parameter.fixed is not None:
        return fits.fit(parameter.fixed)
    power, se = fits.best_power()
    result = fits.fit(power)
    summary, reach = result.summary.copy(), normal_quantile(LEVEL) * se
    summary.loc["p"] = power, se, max(power - reach, 1.0), min(power + reach, 2.0)
    summary = summary.loc[structure.free_names]
    findings = result.findings
    if finding := departure(power, fit_mle(structure)):
        findings = (*findings, finding)
    return replace(result, summary=summary, findings=findings)
