"""Effects that vary over the levels of a factor: ``(1|vessel)``, ``(depth|vessel)``."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.formulas import Design, Matrices
from cpgbayes.priors import Prior
from cpgbayes.scales import CORRELATION
from cpgbayes.terms.base import Located, Term
from cpgbayes.terms.calls import series_names
from cpgbayes.terms.covariance import EffectCovariance
from cpgbayes.terms.parameters import Hyperparameter, standard_deviation

_LKJ_SHAPE = 2.0


class Grouped(Term):
    """The term at `position` among a design's groups; `weights` are the rows' frequencies."""

    is_exchangeable = True

    def __init__(self, design: Design, position: int, weights: np.ndarray) -> None:
        group = self.group = design.groups[position]
        self.label, self.text, self._position = group.name, group.term.text, position
        self.variables, self.slope_variables = group.variables, group.slope_variables
        self.series, values = len(group.levels), design.training.values[position]
        self.covariance = EffectCovariance(len(group.effects), not group.term.independent)
        self.training = Located(design.training.codes[position], values[:, None])
        self._gram = values.T @ (values * weights[:, None]) / weights.sum()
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

    def hyperparameters(self, unit: float) -> list[Hyperparameter]:
        """Return the standard deviations, then any correlations."""
        sizes, effects = np.sqrt(np.diag(self._gram)), self.group.effects
        # A slope's scale comes from the variation that its column does not share with the others.
        units = unit * np.sqrt(np.diag(np.linalg.inv(self._gram / np.outer(sizes, sizes)))) / sizes
        parameters = [
            standard_deviation(f"{name}_sigma", own, 0.4 * unit / size)
            for name, own, size in zip(self.effect_names, units, sizes, strict=True)
        ]
        pairs = np.tril_indices(len(effects) * self.covariance.correlated, -1)
        for row, column in zip(*pairs, strict=True):
            # These independent priors on the partial correlations make an LKJ prior.
            shape = _LKJ_SHAPE + (len(effects) - 2 - column) / 2
            name = f"{self.prefix}{effects[column]},{effects[row]}|{self.group.factor}_corr"
            prior = Prior("Beta", alpha=shape, beta=shape)
            parameters.append(Hyperparameter(name, "correlation", prior, CORRELATION))
        return parameters

    def vanished(self, name: str) -> str:
        """Say, for correlated effects, that the fit is singular."""
        return "The term's covariance is singular." * (self.covariance.count > self.covariance.size)

    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Take the levels and slopes that the design has coded."""
        codes, values = matrices.codes[self._position], matrices.values[self._position]
        return Located(codes, values[:, None], names=series_names(table, self.variables))
