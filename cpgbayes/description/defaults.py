"""Parameters with their starts and default priors, which follow the data's units and origins."""

from collections.abc import Mapping

import numpy as np

from cpgbayes.description.parameters import Parameter
from cpgbayes.families.base import Guess, Slot
from cpgbayes.formulas import Design, Group
from cpgbayes.priors import Prior
from cpgbayes.scales import CORRELATION, STANDARD_DEVIATION

# Prior standard deviations, in units of the predictor.
_INTERCEPT_SD = 5.0
_CONTRAST_SD = 5.0
_SLOPE_SD = 2.5
# A contrast keeps the plain prior until slopes have widened its standard error by this much.
_SLACK = 0.5
_LKJ_SHAPE = 2.0


def scalar_parameter(slot: Slot, guess: Guess) -> Parameter:
    """Describe a slot that has no formula."""
    assert guess.prior is not None
    return Parameter(
        slot.name,
        "scalar",
        guess.prior,
        slot.scale,
        guess.value,
        guess.unit,
        slot.limits,
        shift=guess.shift,
        shift_per=guess.shift_per,
    )


def coefficients(
    design: Design, prefix: str, guess: Guess, weights: np.ndarray, scalars: Mapping[str, float]
) -> list[Parameter]:
    """Describe a design's coefficients; `scalars` holds the guessed natural value of each slot."""
    if not design.names:
        return []
    total = weights.sum()
    means = design.training.fixed.T @ weights / total
    inverse = _inverse(design.gram)
    spread = np.diag(inverse)
    # A slope's scale comes from the variation that its column does not share with the others.
    widths = _SLOPE_SD * np.sqrt(total * spread)
    indicator = np.flatnonzero(design.is_indicator)
    # A contrast widens only as far as slopes drag it, as an interaction with a raw year does.
    alone = np.diag(_inverse(design.gram[np.ix_(indicator, indicator)]))
    widths[indicator] = _CONTRAST_SD * np.maximum(np.sqrt(spread[indicator] / alone) - _SLACK, 1)

    has_intercept = design.formula.has_intercept
    constant = np.eye(1, len(means))[0] if has_intercept else inverse @ means * total
    level = guess.value + guess.shift + sum(c * scalars[k] for k, c in guess.shift_per.items())
    term_of = {column: text for text, term in design.terms.items() for column in term.columns}
    names = [prefix + name for name in design.names]
    parameters = []
    for column, name in enumerate(names):
        start, width = guess.value * constant[column], widths[column] * guess.unit
        term = prefix + term_of[column] if column in term_of else ""
        shift, shift_per = 0.0, {}
        if has_intercept and column == 0:
            prior = Prior("Normal", mu=level, sigma=_INTERCEPT_SD * guess.unit, centered=True)
            shift = guess.shift
            shift_per = {**guess.shift_per, **dict(zip(names[1:], means[1:], strict=True))}
        else:
            prior = Prior("Normal", mu=start if abs(constant[column]) > 1e-9 else 0.0, sigma=width)
        parameters.append(
            Parameter(
                name,
                "coefficient",
                prior,
                start=start,
                unit=width / _SLOPE_SD,
                term=term,
                shift=shift,
                shift_per=shift_per,
            )
        )
    return parameters


def covariance_parameters(
    group: Group, values: np.ndarray, prefix: str, unit: float, weights: np.ndarray
) -> list[Parameter]:
    """Describe a Gaussian term: its standard deviations, then its correlations."""
    gram = values.T @ (values * weights[:, None]) / weights.sum()
    units = unit * np.sqrt(np.diag(_inverse(gram)))
    parameters = [
        Parameter(
            f"{prefix}{effect}|{group.factor}_sigma",
            "sd",
            Prior("HalfStudentT", nu=4, sigma=size),
            STANDARD_DEVIATION,
            start=0.4 * unit / np.sqrt(square),
            unit=size,
        )
        for effect, size, square in zip(group.effects, units, np.diag(gram), strict=True)
    ]
    for row, column in zip(*np.tril_indices(len(units), -1), strict=True):
        # These independent priors on the partial correlations make an LKJ prior.
        shape = _LKJ_SHAPE + (len(units) - 2 - column) / 2
        name = f"{prefix}{group.effects[column]},{group.effects[row]}|{group.factor}_corr"
        prior = Prior("Beta", alpha=shape, beta=shape)
        parameters.append(Parameter(name, "correlation", prior, CORRELATION))
    return parameters


def _inverse(gram: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(gram))
    outer = np.outer(scale, scale)
    return np.linalg.inv(gram / outer) / outer
