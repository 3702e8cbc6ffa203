"""Parameters with their starts and default priors, which follow the data's units and origins."""

from collections.abc import Mapping

import numpy as np

from cpgbayes.description.joint_prior import EffectBasis, inverse_gram
from cpgbayes.description.level import coefficients_for
from cpgbayes.description.structure import Structure
from cpgbayes.families.base import NARROW, WIDE, Guess, Slot
from cpgbayes.formulas import Design
from cpgbayes.formulas.algebra import term_text
from cpgbayes.parameters import Parameter
from cpgbayes.priors import Prior

# A level with this many informative rows needs no help from the others.
_ENOUGH_ROWS = 5
# Rows more standard deviations out than this would get absurd prior catches, so slopes narrow;
# but only so far, lest one wild value flatten a real slope.
_FAR = 4.0
_LEAST_SHARE = 0.25
# A contrast keeps the plain unit until slopes have widened its standard error by this much.
_SLACK = 0.5
# The widest prior of the straight line or plane in a smooth, whose penalised part adds to it.
# It grows in proportion for a formula whose other priors are wider than usual, as a logit's are.
_SMOOTH_SLOPE = 0.7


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
    design: Design, draft: Structure, prefix: str, guess: Guess, scalars: Mapping[str, float]
) -> list[Parameter]:
    """Describe a design's coefficients; `scalars` holds the guessed natural value of each slot.

    The intercept's prior is on the predictor at the columns' means, around the family's guess.
    The other coefficients share the joint prior of `EffectBasis`.
    """
    if not design.names:
        return []
    total = draft.weights.sum()
    means = design.training.fixed.T @ draft.weights / total
    inverse = inverse_gram(design.gram)
    units = guess.unit * _units(design, np.diag(inverse), total)
    level_ratio = max(1.0, NARROW / guess.spread)
    basis = EffectBasis(design, draft.table, draft.weights, prefix, level_ratio)
    sigmas = {term: guess.unit * spread for term, spread in _spreads(basis, guess).items()}
    level_sd = level_ratio * max([guess.unit * guess.spread, *sigmas.values()])

    has_intercept = design.formula.has_intercept
    # The coefficients that add one to every row, or come as near to it as any can.
    constant = np.eye(1, len(means))[0] if has_intercept else inverse @ means * total
    departures = np.zeros(len(means))
    if guess.departures is not None:
        found = coefficients_for(guess.departures, design, draft.weights)
        departures = departures if found is None else found
    shift_by_scalars = sum(weight * scalars[name] for name, weight in guess.shift_per.items())
    level = guess.value + guess.shift + shift_by_scalars
    term_of = {column: text for text, term in design.terms.items() for column in term.columns}
    names = [prefix + name for name in design.names]
    parameters = []
    for column, name in enumerate(names):
        start = guess.value * constant[column] + departures[column]
        if has_intercept and column == 0:
            other_means = dict(zip(names[1:], means[1:], strict=True))
            parameter = Parameter(
                name,
                "coefficient",
                Prior("Normal", mu=level, sigma=level_sd, centered=True),
                start=start,
                unit=units[column],
                shift=guess.shift,
                shift_per={**guess.shift_per, **other_means},
            )
        else:
            # Without an intercept, the coefficients that carry the level are centred on it.
            mean = start if abs(constant[column]) > 1e-9 else float(departures[column])
            term = term_of[column]
            margins = {x: sigmas[x.removeprefix(prefix)] for x in basis.margins_of(prefix + term)}
            parameter = Parameter(
                name,
                "coefficient",
                Prior("Normal", mu=mean, sigma=sigmas[term], joint=True, margins=margins),
                start=start,
                unit=units[column],
                term=prefix + term,
                basis=basis,
                column=column,
            )
        parameters.append(parameter)
    return parameters


def _spreads(basis: EffectBasis, guess: Guess) -> dict[str, float]:
    """Return the prior standard deviation of each term and margin, in units of the predictor."""
    fewest = {} if guess.informative is None else basis.fewest(guess.informative)
    farthest = basis.farthest()
    spreads = {}
    terms = [text for text, term in basis.design.terms.items() if len(term.columns)]
    margins = [margin for text in terms for margin in basis.margins_of(basis.prefix + text)]
    for text in [*terms, *(margin.removeprefix(basis.prefix) for margin in margins)]:
        # The prior widens as the term's sparsest level gains informative rows.
        informed = min(fewest.get(text, 0) / _ENOUGH_ROWS, 1)
        share = max(_FAR / max(farthest.get(text, 0), _FAR), _LEAST_SHARE)
        spreads[text] = (guess.spread + (WIDE - guess.spread) * informed) * share
    written = {term_text(term) for term in basis.design.formula.fixed}
    for text in terms:
        is_from_smooth = text not in written and text != "Intercept"
        if is_from_smooth:
            spreads[text] = min(spreads[text], _SMOOTH_SLOPE * max(guess.spread / WIDE, 1))
    return spreads


def _units(design: Design, variances: np.ndarray, total: float) -> np.ndarray:
    """Return what counts as a large change in each coefficient, given the diagonal of 1 / X'X."""
    # A slope's scale comes from the variation that its column does not share with the others.
    units = np.sqrt(total * variances)
    indicator = np.flatnonzero(design.is_indicator)
    # A contrast's grows only as far as slopes drag it, as an interaction with a raw year does.
    alone = np.diag(inverse_gram(design.gram[np.ix_(indicator, indicator)]))
    units[indicator] = 2 * np.maximum(np.sqrt(variances[indicator] / alone) - _SLACK, 1)
    return units
