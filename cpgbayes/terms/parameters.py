"""The parameters that a term asks for."""

from typing import Any, NamedTuple

import numpy as np

from cpgbayes.priors import Prior
from cpgbayes.scales import STANDARD_DEVIATION, Scale


class Hyperparameter(NamedTuple):
    """One parameter of the law of a term's effects; the fields are those of `Parameter`.

    Terms that give the same name share the parameter.
    """

    name: str
    role: Any
    prior: Prior
    scale: Scale
    start: float = 0.0
    unit: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)


def standard_deviation(
    name: str, unit: float, start: float, prior: Prior | None = None
) -> Hyperparameter:
    """Describe a standard deviation for which `unit` is a large value."""
    prior = prior or Prior("HalfStudentT", nu=4, sigma=unit)
    return Hyperparameter(name, "sd", prior, STANDARD_DEVIATION, start, unit)
