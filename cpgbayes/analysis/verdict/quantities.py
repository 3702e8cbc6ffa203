"""The quantities on which fits are compared: parameters, random effects and an index."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.indices.options import IndexOptions
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL

COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Quantities:
    """The free parameters and, if asked for, the `random_effects` and an `index`."""

    random_effects: bool = False
    index: IndexOptions | None = None

    def table(self, fit: Answers) -> pd.DataFrame:
        """Return a fit's ``estimate``, ``se``, ``lower`` and ``upper``, with each ``kind``."""
        tables = {"parameter": fit.result.summary}
        if self.random_effects and fit.structure.terms:
            effects = fit.random_effects(LEVEL)
            names = [f"{term}[{level}]" for term, level in effects.index]
            tables["random effect"] = effects.set_axis(names)
        if self.index is not None:
            index = fit.index(self.index)
            tables["index"] = index.table(LEVEL).set_axis(index_names(index.labels))
        parts = [pd.DataFrame(part[COLUMNS]).assign(kind=kind) for kind, part in tables.items()]
        table = pd.concat(parts).rename_axis("name")
        table.attrs = {}
        return table

    def draws(self, posterior: Answers) -> list[np.ndarray]:
        """Return their draws, as views shaped (draws, some of the table's rows)."""
        structure = posterior.structure
        assert posterior.result.draws is not None
        states = posterior.result.draws.reshape(-1, structure.size)
        parts = [structure.natural(states)[:, structure.free]]
        for term in structure.terms if self.random_effects else ():
            # A state holds a term's effects level by level, and the table effect by effect.
            width = term.shape[1]
            parts += [states[:, term.effects][:, effect::width] for effect in range(width)]
        if self.index is not None:
            index_draws = posterior.index(self.index).draws
            assert index_draws is not None
            parts.append(index_draws)
        return parts


def index_names(labels: pd.Index) -> list[str]:
    """Name the values of an index as parameters are named."""
    parts = (label if isinstance(label, tuple) else (label,) for label in labels.tolist())
    return [f"index[{', '.join(map(level_label, part))}]" for part in parts]
