"""Further starting values, for a mixture whose likelihood may have several maxima."""

import numpy as np

from cpgbayes.description import Structure

# In units of the predictor: the change over one standard deviation of a covariate, and the rise
# of the whole predictor.
_SLOPE, _RISE = 2.0, 2.0
_MOST_COVARIATES = 4


def other_starts(structure: Structure) -> list[np.ndarray]:
    """Return starts with more of the mixture's second part, and with it at each covariate's ends.

    Extra zeros can stand in for a low mean at either end of a gradient, and a search keeps to
    the end that it first leans towards.
    """
    slot = structure.family.mixture_slot
    if slot is None or (design := structure.predictors[slot].design) is None:
        return []
    places = np.arange(len(structure.parameters))[structure.predictors[slot].columns]
    free = np.isin(places, structure.free)
    means = design.training.fixed.T @ structure.weights / structure.weights.sum()
    # The coefficients that add one to every row.
    constant = np.linalg.solve(design.gram, means * structure.weights.sum())
    changes = [_RISE * constant]
    for column in np.flatnonzero(free & ~design.is_indicator)[:_MOST_COVARIATES]:
        slope = _SLOPE * structure.parameters[places[column]].unit
        tilt = slope * (np.eye(len(places))[column] - means[column] * constant)
        changes += [tilt, -tilt]
    starts = np.tile(structure.start, (len(changes), 1))
    starts[:, places] += np.array(changes) * free
    return list(starts)
