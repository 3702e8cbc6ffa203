"""A Poisson-Gamma weight whose number of summands is known in some rows."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cpgbayes.distributions.tweedie import PoissonGamma


def counted_weight(name: str, count: np.ndarray, *parameters: Any, **kwargs: Any) -> Any:
    """Add a `PoissonGamma` whose log-density is joint with `count` wherever that is not NaN."""
    caught, unknown = np.flatnonzero(count > 0), np.flatnonzero(np.isnan(count))

    def logp(value: Any, *given: Any) -> Any:
        value, lam, summand, alpha = (pt.broadcast_to(x, count.shape) for x in (value, *given))
        total = pm.logp(pm.Poisson.dist(lam), np.nan_to_num(count))
        if len(caught):
            weight = pm.Gamma.dist(count[caught] * alpha[caught], (alpha / summand)[caught])
            total = total[caught].inc(pm.logp(weight, value[caught]))
        if len(unknown):
            marginal = PoissonGamma.dist(lam[unknown], summand[unknown], alpha[unknown])
            total = total[unknown].set(pm.logp(marginal, value[unknown]))
        return total

    def draws(lam: Any, summand: Any, alpha: Any, size: Any) -> Any:
        return PoissonGamma.dist(lam, summand, alpha, size=size)

    return pm.CustomDist(name, *parameters, dist=draws, logp=logp, **kwargs)
