"""Zero-truncated counts with the link of Kehler & Myers, log(mu_t - 1).

Coefficients and offsets act on the excess of the truncated mean mu_t over one. Twice the effort
doubles that excess, and only roughly the untruncated mean.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpgbayes.families.base import Input, Inputs, Slot, Tensor
from cpgbayes.families.counts import SIZE
from cpgbayes.families.truncated import (
    TruncatedFamily,
    TruncatedNegativeBinomialFamily,
    TruncatedPoissonFamily,
)
from cpgbayes.scales import LOG_ABOVE_ONE
from cpgbayes.stats import _counts, _truncation

_TRUNCATED_MEAN = Slot("mu", LOG_ABOVE_ONE)


class ExcessFamily(TruncatedFamily):
    """Makes log(mu_t - 1) the first input of a truncated family."""

    def untruncated(self, inputs: Inputs) -> Inputs:
        """Return the inputs of the distribution before truncation."""
        return [_truncation.log_untruncated(*inputs)[0], *inputs[1:]]

    def log_excess(self, inputs: Inputs) -> Input:
        """Return log(mu_t - 1)."""
        return inputs[0]

    def correction_factor(self, inputs: Inputs) -> np.ndarray:
        """Return the derivative of log(mu) in log(mu_t - 1)."""
        return _truncation.log_untruncated(*inputs)[1]

    def _from_log_excess(self, log_excess: Input, size: Inputs) -> Input:
        return log_excess

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        from cpgbayes.distributions.truncated import log_untruncated_mean

        untruncated = [log_untruncated_mean(*inputs), *inputs[1:]]
        return super().to_pymc(name, untruncated, **kwargs)  # type: ignore[safe-super]


class ExcessPoissonFamily(ExcessFamily, TruncatedPoissonFamily):
    """The zero-truncated Poisson; mu is the truncated mean."""

    slots = (_TRUNCATED_MEAN,)
    density = _counts.EXCESS_POISSON


class ExcessNegativeBinomialFamily(ExcessFamily, TruncatedNegativeBinomialFamily):
    """The zero-truncated negative binomial; mu is the truncated mean and alpha the size."""

    slots = (_TRUNCATED_MEAN, SIZE)
    density = _counts.EXCESS_NEGBINOMIAL
