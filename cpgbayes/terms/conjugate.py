"""The gamma and beta effects of strata in RLOL and RDLOL."""

import numpy as np

from cpgbayes.terms.grouped import Grouped


def log_gamma_draws(shape: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return logs of gamma draws, which for a small shape would themselves underflow."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape


class ConjugateTerm(Grouped):
    """Effects that are the logs of gamma variables or, if `beta`, the logits of beta variables."""

    is_gaussian = False
    beta = False

    def innovations(self, values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw effects shaped (draws, count, 1) from the logs of the law's two parameters."""
        first, second = np.repeat(values.T[:, :, None, None], count, axis=2)
        divisor = log_gamma_draws(np.exp(second), rng) if self.beta else second
        return log_gamma_draws(np.exp(first), rng) - divisor

    def typical(self, values: np.ndarray) -> np.ndarray:
        """Return the log, or the logit, of the law's mean."""
        return values[:, :1] - values[:, 1:]
