"""Named streams of random numbers, so that one seed serves many uses that stay independent."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """A use of random numbers. The numbers never change, since seeded results depend on them."""

    # States from a quick fit's Gaussian.
    APPROXIMATION = 0
    # The effects of levels and times that the fit never saw.
    NEW_LEVELS = 1
    RESIDUALS = 2
    # The same as NEW_LEVELS, for the cells of an index.
    INDEX = 3
    # The strata of RLOL and RDLOL while they are fitted. No draw of INDEX is made then.
    STRATA = 3
    # Replicates, and whatever else a check simulates.
    CHECKS = 4
    POSTERIOR_PREDICTIVE = 5
    CROSS_VALIDATION = 6
    # The observations of `Fit.predict_draws`.
    NEW_RESPONSES = 7
    # The one draw of the effects at which residuals are taken.
    ONE_STATE = 8
    # The predictive check that `Fit.check` makes unasked.
    MISFIT = 9
    TERM_REVIEW = 10
    CENTRE_OF_GRAVITY = 11
    # A quick fit's `index_draws`.
    INDEX_APPROXIMATION = 20
    # The chains of NUTS.
    NUTS = 30
    # The group ``prior`` of `Fit.idata`.
    PRIOR_GROUP = 47


def stream_of(seed: int, stream: Stream, *part: int) -> np.random.Generator:
    """Return one stream of a seed; a `part`, such as a block of rows, divides it further."""
    return np.random.default_rng([seed, int(stream), *part])
