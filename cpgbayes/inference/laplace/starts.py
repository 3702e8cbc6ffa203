"""Where searches start: within the priors' bounds, and wherever there may be another mode."""

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.walls import Walls, bounded_coefficients
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.modes import Start, has_vanished
from cpgbayes.sparse import inverse_root
from cpgbayes.terms import Term

# A start that a prior rules out is moved about this many of its units inside the bound.
_MARGIN = 0.1
# A coefficient is moved only this share of that, lest it take the intercept past a bound too.
_SLOPE_MARGIN = 0.01
# Of its unit: the size at which a term that has vanished is tried again.
_SMALL_SD = 0.05
# In units of the predictor: the change over one standard deviation of a covariate, and the rise
# of the whole predictor.
_SLOPE = 2.0
_RISE = 2.0
_MOST_COVARIATES = 4
# On a log or logit scale. A Tweedie's chance of a catch falls only as the mean to the power 2 - p.
FAR_BELOW = 120.0
# A row whose log-likelihood is this near zero is certain.
_CERTAIN = 1e-3


def within_priors(structure: Structure, working: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return the nearest start that the priors allow.

    When a slope has to move, the other coefficients move so that the predictor changes least, as
    `metric` measures it.
    """
    bounds = Bounds.of_priors(structure.parameters)
    units = np.array([parameter.unit for parameter in structure.parameters])
    margin = np.minimum(_MARGIN * units, (bounds.upper - bounds.lower) / 4)
    if len(bounded_coefficients(structure)):
        coefficients = np.intersect1d(structure.free, structure.with_role("coefficient"))
        root = inverse_root(metric[np.ix_(coefficients, coefficients)])
        walls = Walls.of(structure, working, coefficients, root, _SLOPE_MARGIN * margin)
        working = walls.inside(working[None])[0]
        # Far past a wall, a softplus leaves a value within rounding of the bound.
        margin[coefficients] *= _SLOPE_MARGIN
    is_outside = np.minimum(working - bounds.lower, bounds.upper - working) < 1e-3 * margin
    nearest = np.clip(working, bounds.lower + margin, bounds.upper - margin)
    return np.where(is_outside, nearest, working)


def empty_levels(marginal: Marginal, working: np.ndarray) -> np.ndarray:
    """Return the coefficients of levels, such as an age in one year, in which nothing was caught.

    Each has its maximum at minus infinity. They are the indicators whose rows are all zeros, and
    are certain to be once the coefficient is `FAR_BELOW` its `working` value.
    """
    structure = marginal.structure
    direct = marginal.design.direct
    count = len(working)
    slots = len(structure.predictors)
    has_catch = np.tile(1.0 * (structure.y[marginal.design.chosen] != 0), (slots, 1))
    is_indicator = np.zeros(count, dtype=bool)
    for predictor in structure.predictors:
        if predictor.design is not None:
            is_indicator[predictor.columns] = predictor.design.is_indicator
    is_empty = is_indicator & (direct.transposed_times(has_catch, count) == 0)

    # Whether a predictor that low makes a zero certain depends on its family and link.
    found = [np.zeros(0, dtype=int)]
    for predictor in structure.predictors:
        candidates = predictor.columns.start + np.flatnonzero(is_empty[predictor.columns])
        if not len(candidates):
            continue
        lowered = working.copy()
        lowered[candidates] -= FAR_BELOW
        with np.errstate(all="ignore"):
            rows = marginal.derivatives(marginal.design.without_effects(lowered))
        is_uncertain = ~(np.abs(rows.value) < _CERTAIN)
        uncertain_rows = direct.transposed_times(np.tile(1.0 * is_uncertain, (slots, 1)), count)
        found.append(candidates[uncertain_rows[candidates] == 0])
    return np.concatenate(found)


def term_starts(structure: Structure, terms: list[Term], best: np.ndarray) -> list[Start]:
    """Return a term's other starts as working values, given those at the `best` mode so far.

    `terms` is the term alone, or those of all its categories, which differ only in their sigmas.
    """
    term = terms[0]
    sds = [each.parameters[0] for each in terms]
    is_free = np.isin(np.arange(len(best)), structure.free)
    vanished = all(has_vanished(structure, sd, best) for sd in sds)
    free_sds = [sd for sd in sds if is_free[sd]]
    if vanished and not free_sds:
        return []
    starts = []
    for values in term.other_starts(best[term.parameters], vanished):
        working = best.copy()
        working[term.parameters] = values
        moved = (working != best) & is_free
        if not moved.any():
            continue
        working = np.where(is_free, working, best)
        if vanished:
            # At zero it has no slope to leave by, and the best mode says nothing of the rest.
            working[free_sds] = [_SMALL_SD * structure.parameters[sd].unit for sd in free_sds]
            moved[:] = False
        starts.append(Start(working, moved, must_gain=vanished))
    return starts


def mixture_starts(structure: Structure) -> list[np.ndarray]:
    """Return starts with more of the mixture's second part, and with it at each covariate's ends.

    Extra zeros can stand in for a low mean at either end of a gradient, and a search keeps to
    the end that it first leans towards.
    """
    slot = structure.family.mixture_slot
    if slot is None or (design := structure.predictors[slot].design) is None:
        return []
    indices = np.arange(len(structure.parameters))[structure.predictors[slot].columns]
    is_free = np.isin(indices, structure.free)
    means = design.training.fixed.T @ structure.weights / structure.weights.sum()
    # The coefficients that add one to every row.
    constant = np.linalg.solve(design.gram, means * structure.weights.sum())
    changes = [_RISE * constant]
    for column in np.flatnonzero(is_free & ~design.is_indicator)[:_MOST_COVARIATES]:
        slope = _SLOPE * structure.parameters[indices[column]].unit
        centred_covariate = np.eye(len(indices))[column] - means[column] * constant
        changes += [slope * centred_covariate, -slope * centred_covariate]
    starts = np.tile(structure.start, (len(changes), 1))
    starts[:, indices] += np.array(changes) * is_free
    return list(starts)
