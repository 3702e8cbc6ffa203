"""Slopes on the link log(mu_t - 1), carried to the untruncated mean as Kehler & Myers do."""

from numbers import Real

import numpy as np
import pandas as pd

from cpgbayes.description.structure import Structure
from cpgbayes.errors import InputError
from cpgbayes.families.truncated_glm import ExcessFamily
from cpgbayes.inference.result import Result, describe_draws


def corrected_slopes(structure: Structure, result: Result, at: float | None = None) -> pd.DataFrame:
    """Return each slope times d log(mu) / d log(mu_t - 1) at the truncated mean `at`.

    A quick fit takes the factor as known, as the paper does. Draws each have their own.
    """
    family = structure.family
    if not isinstance(family, ExcessFamily):
        raise InputError(
            "Only a truncated family with link='excess' has slopes to correct. With the log link "
            "the slopes in summary() already act on the untruncated mean."
        )
    if at is None:
        at = float(np.average(structure.y, weights=structure.weights))
    elif not (isinstance(at, Real) and 1 < at < np.inf):
        raise InputError(f"`at` is a mean of positive counts, so it must exceed 1, not {at!r}.")
    states = result.point[None] if result.draws is None else np.concatenate(result.draws)
    log_excess = np.full(len(states), np.log(at - 1))
    factor = family.correction_factor([log_excess, *_log_size(structure, states)])  # (states,)

    columns = slope_columns(structure)
    names = pd.Index([structure.names[k] for k in columns], name=result.summary.index.name)
    if result.draws is None:
        table = result.summary.loc[names, ["estimate", "se", "lower", "upper"]] * factor[0]
    else:
        table = pd.DataFrame(describe_draws(states[:, columns] * factor[:, None]), index=names)
    return table.assign(factor=factor.mean())


def slope_columns(structure: Structure) -> np.ndarray:
    """Return where a state holds the main formula's free coefficients that are changes."""
    main = structure.predictors[0]
    assert main.design is not None
    # Without an intercept, a factor's coefficients are levels and not changes.
    is_level = main.design.is_indicator.copy()
    if main.design.formula.has_intercept:
        is_level[1:] = False
    columns = np.intersect1d(main.columns.start + np.flatnonzero(~is_level), structure.free)
    if not len(columns):
        raise InputError("The formula has no slope to correct. Add a covariate, such as the year.")
    return columns


def _log_size(structure: Structure, states: np.ndarray) -> list[np.ndarray]:
    """Return the log size of each state at the average precision, if the family has a size."""
    offsets, _ = structure.training_offsets
    sizes = []
    # The first predictor is the mean's.
    for predictor, offset in zip(structure.predictors[1:], offsets[1:], strict=True):
        design = predictor.design
        if design is not None and (design.formula.random_terms or design.names != ("Intercept",)):
            raise InputError(
                "With a dispersion formula the size moves the untruncated mean too, so no single "
                "factor corrects a slope. Use link='log', or predict(kind='untruncated_mean')."
            )
        intercept = states[:, predictor.columns.start]
        sizes.append(intercept + np.average(offset, weights=structure.weights))
    return sizes
