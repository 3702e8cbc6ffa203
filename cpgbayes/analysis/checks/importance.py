"""A look at the posterior without NUTS: draws from the Laplace fit, reweighted to be exact."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.agreement import verdicts
from cpgbayes.analysis.checks.pointwise import pareto_limit, smooth_weights
from cpgbayes.analysis.describe import described
from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.inference.nuts.chains import Density

_LEAST_EFFECTIVE = 100


def importance_check(
    structure: Structure,
    density: Density,
    summary: pd.DataFrame,
    n: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Compare a quick fit's summary with importance-weighted moments of the posterior."""
    z = rng.standard_normal((n, density.size))
    log_ratios = np.array([density(row)[0] for row in z]) + (z**2).sum(axis=1) / 2
    possible = np.isfinite(log_ratios)
    log_weights, shape = smooth_weights(log_ratios[possible])
    weights = np.exp(log_weights)
    values = structure.natural(density.states(z[possible]))[:, structure.free]
    mean = weights @ values
    squares = (values - mean) ** 2
    variance = weights @ squares
    with np.errstate(all="ignore"):
        table = pd.DataFrame({"estimate": mean, "se": np.sqrt(variance)}, summary.index)
        table["shift"] = (summary["estimate"] - mean) / table["se"]
        table["sd_ratio"] = summary["se"] / table["se"]
        shift_error = np.sqrt(weights**2 @ squares / variance)
        ratio_error = np.sqrt(weights**2 @ (squares / variance - 1) ** 2) / 2
    verdict = verdicts(table["shift"], table["sd_ratio"], shift_error, ratio_error)
    table["agrees"] = verdict != "differs"

    effective = float(1 / (weights @ weights))
    reliable = shape <= pareto_limit(n) and effective >= _LEAST_EFFECTIVE
    doubted = list(table.index[~table["agrees"]])
    if not reliable:
        words = "The posterior is too far from Gaussian for this check to vouch for the quick fit."
    elif doubted:
        words = f"The quick fit is not to be trusted for {listing(doubted)}."
    else:
        words = "The quick fit agrees with the reweighted posterior on every parameter."
    trusted = bool(reliable and not doubted)
    words += " Use fit('nuts')." * (not trusted)
    words += f" Pareto k is {shape:.2f}, and {effective:,.0f} of {n:,} draws are effective."
    return described(table, words, trusted=trusted, pareto_k=shape, effective_draws=effective)
