"""When not to trust expectation propagation.

Its numerical steps can fail: sweeps may not settle, updates may be skipped, and the weights of the
outer parameters may be uneven. And even when they succeed, it takes the coefficients and effects
to be Gaussian. The tilted distributions show how far that is from true.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.errors import listing, name_rows
from cpgbayes.findings import Finding, note, warning
from cpgbayes.inference.ep.mixture import Mixture
from cpgbayes.inference.ep.skewness import Skewness
from cpgbayes.inference.ep.sweeps import Propagation, Sweep

_USE_NUTS = "Use fit('nuts')."
MOST_UNSETTLED = 0.05
# With fewer, the mean of an outer parameter is uncertain by over a sixth of its error.
FEWEST_EFFECTIVE_POINTS = 35
# From about this skewness on, a coefficient's error is a tenth too small.
MOST_SKEWNESS = 0.55
# A row that is this skewed by itself has a tail that its nodes do not reach.
_ROW_SKEWNESS = 0.6
_MOST_SKEWED_ROWS = 0.1
# In posterior standard deviations: what is worth a note, and what a warning.
_NOTABLE_VARIANCE_BIAS = 0.2
MOST_VARIANCE_BIAS = 0.35


@dataclass(frozen=True)
class Diagnostics:
    """How well expectation propagation went.

    Attributes
    ----------
    points : int
        The number of values of the outer parameters at which draws were made.
    effective_points : float
        How many evenly weighted points those are worth.
    unsettled_share : float
        The share of those points whose sweeps did not settle.
    skipped_rows : numpy.ndarray
        The positions of rows whose update was skipped at the mode.
    skipped_priors : int
        The same for coefficients' priors.
    variance_bias : float
        See `Skewness.variance_bias`.
    skewed_share : float
        The share of rows that are very skewed by themselves.
    skewness : dict
        Of each latent coefficient's true posterior, to first order, by name.
    """

    points: int
    effective_points: float
    unsettled_share: float
    skipped_rows: np.ndarray
    skipped_priors: int
    variance_bias: float
    skewed_share: float
    skewness: dict[str, float]

    @property
    def is_even(self) -> bool:
        """Whether the weights are even enough. A model without outer parameters has one point."""
        return self.effective_points >= min(FEWEST_EFFECTIVE_POINTS, self.points)

    @property
    def converged(self) -> bool:
        """Whether the sweeps settled and the weights are even enough."""
        return self.is_even and self.unsettled_share <= MOST_UNSETTLED

    def facts(self) -> dict[str, float]:
        """Return the numbers that a saved fit keeps and a report shows."""
        return {
            "points": self.points,
            "effective_points": self.effective_points,
            "unsettled_share": self.unsettled_share,
            "skipped": len(self.skipped_rows) + self.skipped_priors,
            "variance_bias": self.variance_bias,
            "skewed_share": self.skewed_share,
            "largest_skewness": max(map(abs, self.skewness.values()), default=0.0),
        }


def diagnose(propagation: Propagation, centre: Sweep, mixture: Mixture) -> Diagnostics:
    """Gather the diagnostics, from the sweep at the mode and from the mixture's points."""
    structure = propagation.structure
    is_skipped = np.zeros(len(structure.y), dtype=bool)
    for block, part in zip(propagation.blocks, centre.tilted, strict=False):
        is_skipped[block.rows] |= part.skipped
    names = [structure.names[place] for place in propagation.latent.integrated]
    skewness = Skewness(propagation, centre)
    return Diagnostics(
        points=mixture.points,
        effective_points=mixture.effective_points,
        unsettled_share=mixture.unsettled_share,
        skipped_rows=np.flatnonzero(is_skipped),
        skipped_priors=int(centre.tilted[-1].skipped.sum()) if propagation.priors.others else 0,
        variance_bias=skewness.variance_bias(),
        skewed_share=skewness.share_of_rows_over(_ROW_SKEWNESS),
        skewness=dict(zip(names, skewness.of_coefficients().tolist(), strict=True)),
    )


def findings(structure: Structure, found: Diagnostics) -> Iterator[Finding]:
    """Put what is doubtful into words."""
    if found.unsettled_share > MOST_UNSETTLED:
        message = (
            f"EP's sweeps did not settle for {found.unsettled_share:.0%} of the values tried for "
            "the variances and the family's parameters, so any estimate may be off."
        )
        yield warning("ep-unsettled", message, _USE_NUTS, share=found.unsettled_share)
    if not found.is_even:
        message = (
            "EP could not follow the posterior of the variances and the family's parameters: its "
            f"{found.points} values of them are weighted so unevenly that they are worth "
            f"{found.effective_points:.0f}. Their intervals may be too narrow, and so may "
            "the index's."
        )
        yield warning(
            "ep-uneven-weights",
            message,
            _USE_NUTS,
            points=found.points,
            effective_points=found.effective_points,
        )
    if len(found.skipped_rows) or found.skipped_priors:
        rows = name_rows(structure.table.index[found.skipped_rows])
        what = f"the likelihood of {rows}" if len(found.skipped_rows) else "a coefficient's prior"
        message = (
            f"EP had to skip the update for {what}, which no Gaussian can stand in for. The "
            "estimates that depend on it may be off."
        )
        yield warning("ep-skipped-updates", message, _USE_NUTS, rows=len(found.skipped_rows))
    if not found.variance_bias <= _NOTABLE_VARIANCE_BIAS:
        message = (
            "Many rows are far from Gaussian, as when each random effect rests on a few small "
            "catches. EP then tends to put the effects' standard deviation too low, here by "
            f"roughly {found.variance_bias:.1f} of its standard error."
        )
        if found.variance_bias <= MOST_VARIANCE_BIAS:
            advice = "That seldom moves an index; fit('nuts') would show whether it does."
            yield note("ep-low-variance", message, advice, bias=found.variance_bias)
        else:
            yield warning("ep-low-variance", message, _USE_NUTS, bias=found.variance_bias)
    if found.skewed_share > _MOST_SKEWED_ROWS:
        message = (
            f"{found.skewed_share:.0%} of the rows are very far from Gaussian, as a zero is when "
            "it has a large random effect to itself. EP then puts that effect's standard "
            "deviation too low."
        )
        yield warning("ep-skewed-rows", message, _USE_NUTS, share=found.skewed_share)
    skewed = {name: abs(x) for name, x in found.skewness.items() if not abs(x) <= MOST_SKEWNESS}
    if skewed:
        names = listing(sorted(skewed, key=skewed.__getitem__, reverse=True))
        message = (
            f"The posterior of {names} is far from Gaussian, as it is for a level with hardly a "
            "catch. EP's intervals there are too narrow on one side and too wide on the other."
        )
        yield warning("ep-skewed-coefficients", message, _USE_NUTS, skewness=skewed)
