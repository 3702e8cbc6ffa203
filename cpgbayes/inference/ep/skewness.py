"""How far from Gaussian the true posterior is, judged from the rows' tilted distributions.

To first order, each row lends any linear combination of the latent values its own skewness, times
the cube of their correlation (Opper, Paquet & Winther 2013). So fifty zeros in one year, each
nearly Gaussian by itself, add up to the skewness of that year's effect.
"""

import numpy as np

from cpgbayes.inference.ep import stacks
from cpgbayes.inference.ep.sweeps import Propagation, Sweep

# Combinations that are solved for at once, and rows that stand for all in `variance_bias`.
_BATCH = 32
# Found by comparing with NUTS, on Poisson groups of 1 to 10 rows and 60 to 2,000 groups.
_BIAS_FACTOR = 1.3


class Skewness:
    """The first-order skewness of the posterior of the latent values, at one settled sweep."""

    def __init__(self, propagation: Propagation, sweep: Sweep) -> None:
        self._latent = propagation.latent
        self._blocks = propagation.blocks
        self._sweep = sweep
        self._to_standard = [stacks.invert_lower(root) for root in sweep.roots]
        # For each block, the rows' third moments in standard coordinates, shaped (k, k, k, rows).
        self._third_moments = []
        for block, part in zip(self._blocks, sweep.tilted, strict=False):
            nodes = block.rule.nodes
            triples = np.einsum("an,bn,cn->abcn", nodes, nodes, nodes)
            self._third_moments.append(np.nan_to_num(triples @ part.weights))

    def of_coefficients(self) -> np.ndarray:
        """Return the skewness of each latent coefficient."""
        latent = self._latent
        found = [np.zeros(0)]
        for first in range(latent.effects, latent.size, _BATCH):
            count = min(_BATCH, latent.size - first)
            found.append(self._of_combinations(np.eye(latent.size, count, -first)))
        return np.concatenate(found)

    def share_of_rows_over(self, limit: float) -> float:
        """Return the share of the sites whose own tilted distribution is more skewed than this."""
        sizes = [np.sqrt((moments**2).sum(axis=(0, 1, 2))) for moments in self._third_moments]
        return float(np.mean(np.concatenate(sizes) > limit)) if sizes else 0.0

    def variance_bias(self) -> float:
        """Return roughly how many posterior standard deviations the terms' variances are off.

        The evidence is exact for each row alone. What it misses is a sum over pairs of rows, of
        their skewnesses times their correlation cubed, over 12. That sum grows with the variances,
        and so biases them, by about its size over the root of the number of determined effects.
        """
        if not self._latent.effects or not self._blocks:
            return 0.0
        own = [np.einsum("aaar->ar", moments) for moments in self._third_moments]
        skewness = np.concatenate([x.ravel() for x in own])
        running = np.cumsum(np.abs(skewness))
        if not running[-1] > 0:
            return 0.0
        # A systematic sample of the rows' axes, each in proportion to the size of its skewness.
        probes = np.searchsorted(running, (np.arange(_BATCH) + 0.5) / _BATCH * running[-1])
        starts = np.cumsum([0, *(x.size for x in own)])
        combinations = []
        for probe in probes:
            number = np.searchsorted(starts, probe, side="right") - 1
            axis, row = np.unravel_index(probe - starts[number], own[number].shape)
            combinations.append(self._standard_axis(int(number), int(axis), int(row)))
        from_others = self._of_combinations(np.transpose(combinations)) - skewness[probes]
        missed = running[-1] * np.mean(np.sign(skewness[probes]) * from_others) / 12
        return float(_BIAS_FACTOR * abs(missed) / np.sqrt(self._sweep.leverage))

    def _standard_axis(self, number: int, axis: int, row: int) -> np.ndarray:
        """Return the weights on the latent values of one standard coordinate of a block's row."""
        conditional = self._sweep.conditional
        block = self._blocks[number]
        weights = np.zeros(conditional.predictors.shape)
        weights[block.slots, block.rows[row]] = self._to_standard[number][axis, :, row]
        return conditional.scaled.design.transposed_times(weights, self._latent.size)

    def _of_combinations(self, weights: np.ndarray) -> np.ndarray:
        """Return the skewness of the combination in each column of `weights`."""
        conditional = self._sweep.conditional
        covariances = conditional.cholesky.solve(weights)
        sds = np.sqrt(np.einsum("ij,ij->j", weights, covariances))
        skewness = np.zeros(len(sds))
        for number in np.flatnonzero(sds > 0):
            column = covariances[:, number] / sds[number]
            with_rows = conditional.scaled.design.times(column, len(conditional.predictors))
            for block, to_standard, moments in zip(
                self._blocks, self._to_standard, self._third_moments, strict=False
            ):
                rho = stacks.times(to_standard, with_rows[block.vector_index])
                skewness[number] += np.einsum("abcr,ar,br,cr->", moments, rho, rho, rho)
        return skewness
