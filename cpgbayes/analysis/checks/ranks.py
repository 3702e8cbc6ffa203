"""The ranks of true values among posterior draws, which simulation-based calibration finds."""

from dataclasses import dataclass

import pandas as pd

from cpgbayes.errors import listing

RANKS = 100
BINS = 10


@dataclass(frozen=True)
class Calibration:
    """The outcome of `calibrate`.

    Attributes
    ----------
    summary : pandas.DataFrame
        By parameter: a chi-square ``statistic`` and ``p_value`` for uniform ranks, in ten bins,
        and ``uniform``, which holds the chance of any false alarm to 1%.
    ranks : pandas.DataFrame
        By replicate, the rank from 0 to 99 of each true value among 99 thinned draws.
    failures : pandas.Series
        By replicate, why there is no rank.
    unconverged : int
        How many of the ranked fits failed the sampler's diagnostics.
    """

    summary: pd.DataFrame
    ranks: pd.DataFrame
    failures: pd.Series
    unconverged: int

    def __repr__(self) -> str:
        wrong = self.summary.index[~self.summary["uniform"]]
        verdict = f"not uniform for {listing(wrong)}" if len(wrong) else "uniform"
        table = self.summary.to_string(float_format="{:.3g}".format)
        replicates = len(self.ranks) + len(self.failures)
        return (
            f"{table}\nThe ranks are {verdict}. Of {replicates:,} simulated replicates, "
            f"{len(self.failures):,} failed, and {self.unconverged:,} are ranked though doubtful."
        )
