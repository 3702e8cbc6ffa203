"""Random effects as a table."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.prediction.delta_method import wald_table
from cpgbayes.description import Structure
from cpgbayes.inference.result import Result, describe_draws, normal_quantile
from cpgbayes.scales import IDENTITY


def random_effects(structure: Structure, result: Result, level: float) -> pd.DataFrame:
    """Return ``estimate``, ``se``, ``lower`` and ``upper`` by term and level."""
    z, start = normal_quantile(level), len(structure.parameters)
    if result.draws is not None:
        columns = describe_draws(result.draws.reshape(-1, structure.size)[:, start:], level)
    else:
        assert result.gaussian is not None
        bounded = np.zeros(structure.size - start, dtype=bool)
        sd = result.gaussian.sd[start:]
        columns = wald_table(result.point[start:], sd, IDENTITY, z, (bounded, bounded * 0))
    order, names = [], []
    labels: list[str] = []
    for term in structure.terms:
        places = np.arange(term.effects.start, term.effects.stop).reshape(term.shape) - start
        for name, column in zip(term.effect_names, places.T, strict=True):
            order += column.tolist()
            names += [name] * len(column)
            labels += term.levels
    # Codes in order of appearance keep the index sorted, which `.loc[term]` needs to be quiet.
    term_codes, term_names = pd.factorize(np.array(names, dtype=object))
    label_codes, label_names = pd.factorize(pd.Index(labels, dtype=object))
    index = pd.MultiIndex(
        [term_names, label_names], [term_codes, label_codes], names=["term", "level"]
    )
    return pd.DataFrame({name: values[order] for name, values in columns.items()}, index)
