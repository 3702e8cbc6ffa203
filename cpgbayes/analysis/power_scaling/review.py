"""Findings about the priors: one that fights the data, and one that decides the index."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.power_scaling.influence import (
    Influence,
    QuadraticPriors,
    bounds_in_reach,
    quadratic_priors,
)
from cpgbayes.analysis.space import fields_of
from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.findings import Finding, note, warning
from cpgbayes.inference.laplace.profile import MOST_PROFILED, Profile
from cpgbayes.inference.methods import marginal_likelihood
from cpgbayes.inference.result import Result

# A prior and the data conflict if they are this many standard deviations apart.
_CONFLICT = 3.0
# In that distance, the prior's share is kept within these limits. The lower one ignores a conflict
# that moves the posterior by less than about one standard deviation. The upper one allows for
# Monte Carlo error where the data say next to nothing.
_SHARE_LIMITS = (0.2, 0.95)
# The priors decide a value if they supply this share of its precision, or if they move it by this
# many posterior standard deviations.
_DECIDING_SHARE = 0.5
_DECIDING_DISPLACEMENT = 1.0
# A standard deviation below this share of its unit may be held down by its prior. A default prior
# has that unit for its scale, so it does not hold one there.
_SMALL_SD = 0.25
_MOST_DOUBLINGS = 10
# Two refits are spent on a distance of at least this, unless the model is too large to profile.
_WORTH_REFITTING = 1.5


class Conflict(NamedTuple):
    """A `parameter`'s index, and how many standard deviations the data lie above its prior."""

    parameter: int
    distance: float


def review_priors(
    structure: Structure, result: Result, get_index: Callable[[], Index | None]
) -> list[Finding]:
    """Return what is doubtful in the priors of a posterior, or of its mode.

    `get_index` gives that result's index, if it has one. It is called only where the priors are
    strong enough to decide something.
    """
    priors = quadratic_priors(structure, result)
    if conflicts := find_conflicts(structure, priors):
        return [conflict_finding(structure, conflicts)]
    if not _decides(priors.greatest_influence()) or (index := get_index()) is None:
        return []
    return _decided_values(structure, result, priors, index)


def find_conflicts(structure: Structure, priors: QuadraticPriors) -> list[Conflict]:
    """Return the parameters whose priors the data contradict, the worst first."""
    distance, share = _studentised_priors(priors)
    # Several wrong priors in one term hide each other, so they are also judged together.
    for members in _coefficients_by_term(structure):
        worst = members[np.abs(distance[members]).argmax()]
        together = _distance_together(priors, members)
        distance[worst] = np.copysign(max(abs(distance[worst]), together), distance[worst])

    # The marginal likelihood knows nothing of a term that was added in PyMC.
    if structure.added is None:
        distance = _with_distant_conflicts(structure, priors, distance, share)

    worst_first = np.argsort(-np.abs(distance), kind="stable")
    return [
        Conflict(int(index), float(distance[index]))
        for index in worst_first
        if abs(distance[index]) >= _CONFLICT
    ]


def _with_distant_conflicts(
    structure: Structure, priors: QuadraticPriors, distance: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Add what power-scaling misses by looking only around the posterior.

    Both cases are rare with sensible priors, and are settled by the marginal likelihood.
    """
    distance = distance.copy()
    sides = bounds_in_reach(structure, priors)
    if sides.any():
        beyond = sides * _distance_to_data(structure, priors)
        distance = np.where(beyond > np.abs(distance), sides * beyond, distance)
    for index in np.intersect1d(structure.with_role("sd"), structure.free):
        is_small = priors.centre[index] < _SMALL_SD * structure.parameters[index].unit
        if is_small and share[index] > _SHARE_LIMITS[0] and distance[index] >= 0:
            distance[index] = max(distance[index], _distance_to_larger_sd(structure, priors, index))
    return distance


def _studentised_priors(priors: QuadraticPriors) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the data lie above each parameter's prior, and that prior's share.

    Take a prior as one more observation. Its share is then its leverage, and the distance is its
    studentised residual, shift / √(share (1 - share)). If a normal prior is true, that is standard
    normal.
    """
    shift = np.zeros(len(priors.centre))
    share = np.zeros(len(priors.centre))
    for part in priors.parts:
        precision = np.diag(part.precision)
        explained = np.einsum("ij,ji->i", part.precision @ priors.covariance, part.precision)
        with np.errstate(all="ignore"):
            leverage = np.where(precision > 0, explained / precision, 0.0)
            # Of the value that the prior is on, which for a centered or joint one is a contrast.
            variance = np.where(precision > 0, leverage / precision, np.diag(priors.covariance))
        shift[part.owners] = (part.gradient * np.sqrt(variance.clip(0)))[part.owners]
        share[part.owners] = leverage[part.owners]
    limited = share.clip(*_SHARE_LIMITS)
    return -shift / np.sqrt(limited * (1 - limited)), share


def _coefficients_by_term(structure: Structure) -> list[np.ndarray]:
    """Return the free coefficients of each term that has several."""
    terms = np.array([structure.parameters[index].term for index in structure.free])
    groups = [structure.free[terms == term] for term in dict.fromkeys(terms) if term]
    return [members for members in groups if len(members) > 1]


def _distance_together(priors: QuadraticPriors, members: np.ndarray) -> float:
    """Test several priors at once by chi-square; return the normal deviate with that p-value."""
    part = next(part for part in priors.parts if members[0] in part.owners)
    precision = part.precision[members]
    try:
        root = np.linalg.cholesky(precision[:, members])
    except np.linalg.LinAlgError:  # some have no curvature
        return 0.0
    # Along these axes the priors are standard normal, and their residuals are independent.
    whitened = np.linalg.solve(root, precision)
    share, axes = np.linalg.eigh(whitened @ priors.covariance @ whitened.T)
    shift = axes.T @ np.linalg.solve(root, part.gradient[members]) * np.sqrt(share.clip(0))
    limited = share.clip(*_SHARE_LIMITS)
    chi_square = np.sum(shift**2 / (limited * (1 - limited)))
    p_value = max(special.chdtrc(len(members), chi_square), 1e-300)
    return float(-special.ndtri(p_value / 2))


def _distance_to_larger_sd(structure: Structure, priors: QuadraticPriors, index: int) -> float:
    """Double a standard deviation while the likelihood rises; return the root of the deviance won.

    The likelihood is flat where that is near zero, however much the data want a larger one.
    """
    marginal = marginal_likelihood(structure)
    working = priors.centre.copy()
    losses: list[float] = []
    for _ in range(_MOST_DOUBLINGS):
        mode = marginal.evaluate(working)
        if mode is None or (losses and mode.value >= losses[-1]):
            break
        losses.append(mode.value)
        working = working.copy()
        working[index] *= 2
    distance = float(np.sqrt(2 * (losses[0] - losses[-1]))) if losses else 0.0
    if distance < _WORTH_REFITTING or marginal.operations > MOST_PROFILED:
        return distance

    # The other parameters have adjusted to the small value, which hides part of the gain. The
    # profile likelihood shows all of it.
    profile = Profile(marginal, priors.centre.copy(), losses[0], index)
    small = profile.at(priors.centre[index])
    large = profile.at(priors.centre[index] * 2 ** (len(losses) - 1))
    if small is None or large is None:
        return distance
    return max(distance, float(np.sqrt(2 * max(small.value - large.value, 0))))


def _distance_to_data(structure: Structure, priors: QuadraticPriors) -> np.ndarray:
    """Return Newton's step from the posterior's centre if there were no bounds, in standard errors.

    A power leaves a bound where it is, so power-scaling cannot tell how hard the data press on it.
    """
    distance = np.zeros(len(structure.parameters))
    marginal = marginal_likelihood(structure)
    mode = marginal.evaluate(priors.centre)
    if mode is None:
        return distance
    free = structure.free
    scale = priors.sd[free]
    information = marginal.curvature(mode)[np.ix_(free, free)] * np.outer(scale, scale)
    curvatures, axes = np.linalg.eigh(information)
    # Far from its maximum a likelihood need not be concave, and it may be flat.
    covariance = (axes / np.abs(curvatures).clip(1e-6)) @ axes.T
    step = -covariance @ (mode.gradient[free] * scale)
    distance[free] = step / np.sqrt(np.diag(covariance))
    return distance


def conflict_finding(structure: Structure, conflicts: Sequence[Conflict]) -> Finding:
    """Word the conflicts, with the worst in full."""
    index, distance = conflicts[0]
    parameter = structure.parameters[index]
    names = [structure.names[conflict.parameter] for conflict in conflicts]
    message = (
        f"The prior of {parameter.name}, {parameter.prior}, conflicts with the data, which point "
        f"to a {'higher' if distance > 0 else 'lower'} value than it allows."
    )
    if len(names) > 1:
        message += f" So too for {listing(names[1:], most=3)}."
    message += " The posterior, and any index from it, is a compromise that suits neither."
    advice = (
        "Check that prior's scale and units, and widen it unless you have evidence for it. "
        "fit('mle') shows what the data say alone."
    )
    if parameter.role == "coefficient" and distance < 0:
        advice += (
            " If this is a year or a stratum with no catch, the data say only that it is low, and "
            "a wider prior will not help: report that its value rests on the prior."
        )
    distances = [conflict.distance for conflict in conflicts]
    return warning("prior-conflict", message, advice, parameters=names, distances=distances)


def _decides(influence: Influence) -> np.ndarray:
    is_displaced = np.abs(influence.displacement) >= _DECIDING_DISPLACEMENT
    return is_displaced | (influence.share >= _DECIDING_SHARE)


def _decided_values(
    structure: Structure, result: Result, priors: QuadraticPriors, index: Index
) -> list[Finding]:
    """Return a finding if the priors decide some values of the index, or of its trend."""
    loadings = index_loadings(structure, result, index)
    if fields_of(structure) and not index.over_grid:
        # Such an index leaves the fields out, so its level is not the stock's, and is not used.
        loadings[:, : len(index.labels)] = 0
    by_prior = priors.by_prior(loadings)
    total = Influence(by_prior.shift.sum(axis=0), by_prior.share.sum(axis=0))
    is_decided = _decides(total)
    if not is_decided.any():
        return []

    share = float(min(total.share[is_decided].max(), 1))
    displacement = float(np.abs(total.displacement[is_decided]).max())
    if share >= _DECIDING_SHARE:
        blame = by_prior.share[:, total.share.argmax()]
        effect = f"They supply up to {share:.0%} of the information there"
    else:
        worst = np.abs(total.displacement).argmax()
        blame = by_prior.shift[:, worst] * np.sign(total.shift[worst])
        effect = f"They move it by up to {displacement:.1f} standard errors"
    parameter = structure.parameters[int(blame.argmax())]
    # The level's columns come first, and then the trend's.
    is_level_decided = is_decided.reshape(2, -1).any(axis=0)
    message = (
        f"The priors, more than the data, decide the index in {index.name(is_level_decided)}. "
        f"{effect}, chiefly through that of {parameter.name}, {parameter.prior}."
    )
    advice = "Refit with another plausible prior, and report how far the index moves."
    details = {
        "levels": index.labels[is_level_decided],
        "parameter": parameter.name,
        "share": share,
        "displacement": displacement,
    }
    return [note("prior-decides-index", message, advice, **details)]


def index_loadings(structure: Structure, result: Result, index: Index) -> np.ndarray:
    """Return the parameters' covariances with an index, over its standard deviations.

    The result is shaped (parameters, 2 * values): for the log of each value, and then for that log
    less their mean, which is the trend that an assessment reads.
    """
    count = len(structure.parameters)
    if result.draws is not None:
        assert index.draws is not None
        with np.errstate(all="ignore"):
            values = np.nan_to_num(np.log(index.draws)) if index.positive else index.draws
        parameters = result.draws[..., :count].reshape(-1, count)
        # A root of a covariance has a row for each quantity, and here a column for each draw.
        index_root = (values - values.mean(axis=0)).T / np.sqrt(len(values) - 1)
        parameter_root = (parameters - parameters.mean(axis=0)).T / np.sqrt(len(values) - 1)
        cross = parameter_root @ index_root.T
        covariance = index_root @ index_root.T
    else:
        assert result.gaussian is not None
        jacobian = index.jacobian / index.estimate[:, None] if index.positive else index.jacobian
        factor = result.gaussian.factor
        cross = factor[:count] @ (jacobian @ factor).T
        covariance = index.covariance(log=index.positive).to_numpy()

    identity = np.eye(len(covariance))
    contrasts = np.hstack([identity, identity - 1 / len(identity)])
    variance = np.einsum("ij,ij->j", contrasts, covariance @ contrasts)
    # A value that hardly varies, such as the middle of a straight trend, is decided by nothing.
    varies = variance > 1e-9 * variance.max()
    return np.where(varies, cross @ contrasts / np.sqrt(np.where(varies, variance, 1)), 0.0)
