"""A Poisson-Gamma weight whose number of summands is known in some rows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from cpgbayes.distributions.tweedie import PoissonGamma


def counted_weight(
    name: str, count: np.ndarray, *parameters: TensorLike, **kwargs: object
) -> TensorVariable:
    """Add a `PoissonGamma` whose log-density is joint with `count` wherever that is not NaN."""
    caught = np.flatnonzero(count > 0)
    unknown = np.flatnonzero(np.isnan(count))

    def logp(value: TensorVariable, *given: TensorVariable) -> TensorVariable:
        value, lam, summand, alpha = (pt.broadcast_to(x, count.shape) for x in (value, *given))
        total = pm.logp(pm.Poisson.dist(lam), np.nan_to_num(count))
        if len(caught):
            # Given their number, the summands add up to a gamma.
            weight = pm.Gamma.dist(count[caught] * alpha[caught], (alpha / summand)[caught])
            total = total[caught].inc(pm.logp(weight, value[caught]))
        if len(unknown):
            marginal = PoissonGamma.dist(lam[unknown], summand[unknown], alpha[unknown])
            total = total[unknown].set(pm.logp(marginal, value[unknown]))
        return total

    def draws(
        lam: TensorVariable, summand: TensorVariable, alpha: TensorVariable, size: TensorVariable
    ) -> TensorVariable:
        return PoissonGamma.dist(lam, summand, alpha, size=size)

    return pm.CustomDist(name, *parameters, dist=draws, logp=logp, **kwargs)
