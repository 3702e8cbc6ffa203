"""The answers of a fit that depend on the kind of model. These are a regression's.

RLOL and RDLOL have theirs in `strata.answers`, and nothing else need ask which kind a model is.
"""

from collections.abc import Hashable

import pandas as pd

from cpgbayes.analysis.estimates.effects import random_effects
from cpgbayes.analysis.estimates.summary import summary_at
from cpgbayes.analysis.indices.composition import (
    Composition,
    CompositionOptions,
    compute_composition,
)
from cpgbayes.analysis.indices.distribution import Distribution, compute_distribution
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.options import Areas, IndexOptions
from cpgbayes.analysis.indices.standardise import Indices, contents_key
from cpgbayes.analysis.prediction.predict import predict
from cpgbayes.description import Structure
from cpgbayes.inference.result import Result


class Answers:
    """Effects, predictions and indices from one result; `Fit` documents the arguments."""

    def __init__(self, structure: Structure, result: Result) -> None:
        self.structure = structure
        self.result = result
        self._indices = Indices(structure, result)
        # The last one, since its two tables and its plot are usually asked for together.
        self._distributions: dict[Hashable, Distribution] = {}
        self._compositions: dict[Hashable, Composition] = {}

    @property
    def drawn(self) -> Result:
        """The result from which to draw states that carry the fit's uncertainty."""
        return self.result

    def summary(self, level: float) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by free parameter."""
        return summary_at(self.structure, self.result, level)

    def random_effects(self, level: float) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by term and level."""
        return random_effects(self.structure, self.result, level)

    def predict(
        self, data: pd.DataFrame | None, kind: str, with_effects: bool, level: float
    ) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by row."""
        return predict(self.structure, self.result, data, kind, with_effects, level)

    def index(self, options: IndexOptions) -> Index:
        """Return an index with its draws or covariance."""
        return self._indices.get(options)

    def distribution(
        self, options: IndexOptions, coordinates: tuple[str, str] | None, centre: bool
    ) -> Distribution:
        """Return the area occupied and, if `centre`, the centre of gravity."""
        key = contents_key({**vars(options), "coordinates": coordinates, "centre": centre})
        distribution = self._distributions.get(key)
        if distribution is None:
            distribution = compute_distribution(
                self.structure, self.result, options, coordinates, centre
            )
            self._distributions = {key: distribution}
        return distribution

    def composition(self, options: CompositionOptions) -> Composition:
        """Return the totals and shares of some categories."""
        key = contents_key({**vars(options.index), "columns": options.columns})
        composition = self._compositions.get(key)
        if composition is None:
            composition = compute_composition(self.structure, self.result, options)
            self._compositions = {key: composition}
        return composition

    def further_tables(self, areas: Areas | None) -> dict[str, pd.DataFrame]:
        """Return, by name, the results that a kind of model has beyond those of all."""
        return {}
