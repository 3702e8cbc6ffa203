"""The states at which a fit is checked.

Fitted effects absorb part of each row's error and are shrunk towards zero, so checks made at them
reject true models. A draw of the effects given the data has the law of the true effects
(Waagepetersen 2006).
"""

import numpy as np

from cpgbayes.analysis.prediction.draws import some_states
from cpgbayes.description import Structure
from cpgbayes.inference.result import Result


def drawn_states(
    structure: Structure, result: Result, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return a fit's draws or, for a quick fit, its estimates with the effects drawn."""
    if result.draws is not None:
        return some_states(structure, result, count, rng)
    if not structure.terms:
        return np.broadcast_to(result.point, (count, structure.size))
    assert result.gaussian is not None
    return result.gaussian.draw_effects(result.point, count, rng)
