"""Random effects as a table."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.prediction.delta_method import wald_table
from cpgbayes.description import Structure
from cpgbayes.inference.result import Result, describe_draws, normal_quantile
from cpgbayes.scales import IDENTITY


def random_effects(structure: Structure, result: Result, level: float) -> pd.DataFrame:
    """Return ``estimate``, ``se``, ``lower`` and ``upper`` by term and level."""
    columns = _estimates(structure, result, level)
    order, index = _table_layout(structure)
    return pd.DataFrame({name: values[order] for name, values in columns.items()}, index)


def _estimates(structure: Structure, result: Result, level: float) -> dict[str, np.ndarray]:
    """Return the table's columns, with the effects in the order of a state."""
    z = normal_quantile(level)
    first_effect = len(structure.parameters)
    if result.draws is not None:
        states = result.draws.reshape(-1, structure.size)
        return describe_draws(states[:, first_effect:], level)
    assert result.gaussian is not None
    sd = result.gaussian.sd[first_effect:]
    # An effect has a prior, so it never runs off to either side.
    is_unbounded = np.zeros(len(sd), dtype=bool)
    side = np.zeros(len(sd), dtype=int)
    return wald_table(result.point[first_effect:], sd, IDENTITY, z, (is_unbounded, side))


def _table_layout(structure: Structure) -> tuple[list[int], pd.MultiIndex]:
    """Return which effect goes in each row of the table, and the rows' labels.

    A state holds a term's effects level by level; the table gives all the intercepts, then all
    the slopes.
    """
    first_effect = len(structure.parameters)
    order: list[int] = []
    names: list[str] = []
    labels: list[str] = []
    for term in structure.terms:
        positions = np.arange(term.effects.start, term.effects.stop) - first_effect
        by_effect = positions.reshape(term.shape).T
        for name, of_levels in zip(term.effect_names, by_effect, strict=True):
            order += of_levels.tolist()
            names += [name] * len(of_levels)
            labels += term.levels
    # Codes in order of appearance keep the index sorted, which `.loc[term]` needs to be quiet.
    term_codes, term_names = pd.factorize(np.array(names, dtype=object))
    label_codes, label_names = pd.factorize(pd.Index(labels, dtype=object))
    index = pd.MultiIndex(
        [term_names, label_names], [term_codes, label_codes], names=["term", "level"]
    )
    return order, index
