"""A binomial whose log-probability is taken straight from its linear predictor.

PyMC's own goes through the chance p, and so loses a failure wherever 1 - p rounds to zero. Under
the complementary log-log link that starts at a predictor of only 3.6.
"""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

# Outside this range of the cloglog, log(p) is the predictor itself, or zero, to within rounding.
_CLOGLOG_RANGE = (-40.0, 6.5)


def _log_chances(eta: TensorVariable, link: str) -> tuple[TensorVariable, TensorVariable]:
    """Return the log-probabilities of a success and of a failure."""
    if link == "logit":
        return -pt.softplus(-eta), -pt.softplus(eta)
    within = pt.log1mexp(-pt.exp(pt.clip(eta, *_CLOGLOG_RANGE)))
    return pt.switch(eta < _CLOGLOG_RANGE[0], eta, within), -pt.exp(eta)


def linked_binomial(
    name: str, eta: TensorLike, trials: TensorLike, link: str, **kwargs: object
) -> TensorVariable:
    """Add a binomial to the model in context; `link` is "logit" or "cloglog"."""

    def logp(value: TensorVariable, eta: TensorVariable, trials: TensorVariable) -> TensorVariable:
        successes = value.astype("float64")
        failures = trials - successes
        log_success, log_failure = _log_chances(eta, link)
        log_ways = pt.gammaln(trials + 1) - pt.gammaln(successes + 1) - pt.gammaln(failures + 1)
        of_failures = pt.switch(failures > 0, failures * log_failure, 0.0)
        total = log_ways + successes * log_success + of_failures
        return pt.switch((successes < 0) | (failures < 0), -float("inf"), total)

    def draws(eta: TensorVariable, trials: TensorVariable, size: TensorVariable) -> TensorVariable:
        log_success, _ = _log_chances(eta, link)
        return pm.Binomial.dist(trials.astype("int64"), pt.exp(log_success), size=size)

    return pm.CustomDist(name, eta, trials, dist=draws, logp=logp, dtype="int64", **kwargs)
