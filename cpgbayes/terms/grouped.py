"""Effects that vary over the levels of a factor: ``(1|vessel)``, ``(depth|vessel)``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.formulas import Design, Group, Matrices
from cpgbayes.parameters import Parameter, standard_deviation
from cpgbayes.priors import Prior
from cpgbayes.scales import CORRELATION
from cpgbayes.terms.base import Term
from cpgbayes.terms.calls import series_names
from cpgbayes.terms.covariance import EffectCovariance
from cpgbayes.terms.located import Located

# Above 1, the prior leans away from correlations of ±1.
_LKJ_SHAPE = 2.0


class Grouped(Term):
    """The term at `position` among a design's groups; `weights` are the rows' frequencies."""

    is_exchangeable = True
    group: Group

    def __init__(self, design: Design, position: int, weights: np.ndarray) -> None:
        group = design.groups[position]
        self.group = group
        self.label = group.name
        self.text = group.term.text
        self._position = position
        self.variables = group.variables
        self.slope_variables = group.slope_variables
        self.series = len(group.levels)
        self.covariance = EffectCovariance(len(group.effects), not group.term.independent)

        # What multiplies each of a level's effects, shaped (rows, effects).
        values = design.training.values[position]
        self.training = Located(design.training.codes[position], values[:, None])
        self._mean_products = values.T @ (values * weights[:, None]) / weights.sum()
        # The rank must not depend on the columns' units.
        scaled = values / np.abs(values).max(axis=0).clip(1e-300)
        if group.slope_variables and np.linalg.matrix_rank(scaled) < len(group.effects):
            raise InputError(
                f"The effects of ({group.name}) cannot be told apart: a slope's column is "
                "constant or copies another. Remove it from the term."
            )

    @property
    def levels(self) -> Sequence[str]:
        """The factor's levels."""
        return self.group.levels

    @property
    def effect_names(self) -> list[str]:
        """A name per effect, such as ``1|vessel`` and ``depth|vessel``."""
        return [f"{self.prefix}{effect}|{self.group.factor}" for effect in self.group.effects]

    @property
    def dimension(self) -> str:
        """The factor's dimension, which all its terms share."""
        return f"{self.group.factor}__factor_dim"

    def hyperparameters(self, unit: float) -> list[Parameter]:
        """Return the standard deviations, then any correlations."""
        effects = self.group.effects
        sizes = np.sqrt(np.diag(self._mean_products))  # each column's root mean square
        # A slope's scale comes from the variation that its column does not share with the others.
        inflation = np.diag(np.linalg.inv(self._mean_products / np.outer(sizes, sizes)))
        effect_units = unit * np.sqrt(inflation) / sizes
        parameters = [
            standard_deviation(f"{name}_sigma", effect_unit, start=0.4 * unit / size)
            for name, effect_unit, size in zip(self.effect_names, effect_units, sizes, strict=True)
        ]
        if not self.covariance.correlated:
            return parameters
        for row, column in zip(*np.tril_indices(len(effects), -1), strict=True):
            # These independent priors on the partial correlations make an LKJ prior
            # (Lewandowski, Kurowicka & Joe 2009).
            shape = _LKJ_SHAPE + (len(effects) - 2 - column) / 2
            name = f"{self.prefix}{effects[column]},{effects[row]}|{self.group.factor}_corr"
            prior = Prior("Beta", alpha=shape, beta=shape)
            parameters.append(Parameter(name, "correlation", prior, CORRELATION))
        return parameters

    def vanished(self, name: str) -> str:
        """Say, for correlated effects, that the fit is singular."""
        has_correlations = self.covariance.count > self.covariance.size
        return "The term's covariance is singular." if has_correlations else ""

    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Take the levels and slopes that the design has coded."""
        codes = matrices.codes[self._position]
        values = matrices.values[self._position]
        return Located(codes, values[:, None], names=series_names(table, self.variables))
