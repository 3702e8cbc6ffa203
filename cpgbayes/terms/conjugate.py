"""The gamma and beta effects of strata in RLOL and RDLOL."""

import numpy as np

from cpgbayes.terms.grouped import Grouped


def log_gamma_draws(shape: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return logs of gamma draws, which for a small shape would themselves underflow.

    Gamma(a) is Gamma(a + 1) times U^(1/a) for a uniform U (Marsaglia & Tsang 2000).
    """
    log_larger_gamma = np.log(rng.standard_gamma(shape + 1))
    return log_larger_gamma - rng.standard_exponential(shape.shape) / shape


class ConjugateTerm(Grouped):
    """Effects that are the logs of gamma variables or, if `beta`, the logits of beta variables."""

    is_gaussian = False
    beta = False

    def innovations(self, values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw effects shaped (draws, count, 1) from the logs of the law's two parameters."""
        log_first, log_second = np.repeat(values.T[:, :, None, None], count, axis=2)
        # A gamma is divided by its rate. The odds of a beta are the ratio of two gammas.
        log_divisor = log_gamma_draws(np.exp(log_second), rng) if self.beta else log_second
        return log_gamma_draws(np.exp(log_first), rng) - log_divisor

    def typical(self, values: np.ndarray) -> np.ndarray:
        """Return the log, or the logit, of the law's mean."""
        return values[:, :1] - values[:, 1:]
