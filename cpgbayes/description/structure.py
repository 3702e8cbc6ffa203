"""A model's linear predictors, random terms, family and parameters, and the data they act on.

A *state* is one value of everything unknown: the parameters on their working scales, then the
random effects, then the variables of any term that the user added in PyMC. Arrays of states are
shaped (draws, size).
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description.added import NO_REFIT, AddedRows, AddedTerm, some_rows
from cpgbayes.description.parameters import customise
from cpgbayes.description.weights import positive_column
from cpgbayes.errors import InputError
from cpgbayes.families.base import Family, Likelihood
from cpgbayes.families.links import LinkedLikelihood, PowerLink
from cpgbayes.formulas import Design, Matrices, numeric_column
from cpgbayes.parameters import Parameter
from cpgbayes.scales import Scale
from cpgbayes.terms import Term, Unseen
from cpgbayes.terms.context import Arrays
from cpgbayes.terms.located import Located

# Draws times rows held at once by anything that walks over a table.
_CHUNK_CELLS = 2_000_000

# What an analysis may need of a model.
type Need = Literal["years", "positions"]
# For each unseen part of some rows, its effects by draw; None stands for zeros.
Effects = list[np.ndarray | None]
# The bases and meshes that terms learnt from the data, by the slot's name and then by label.
Learnt = Mapping[str, Mapping[str, Arrays]]


@dataclass(frozen=True)
class Predictor:
    """What fills one of the family's slots: a design, or (with None) a single parameter.

    `columns` says where a state holds its coefficients, or that parameter; `unit` is what counts
    as a large change in the predictor.
    """

    design: Design | None
    columns: slice
    prefix: str = ""
    unit: float = 1.0

    @property
    def training(self) -> Matrices | None:
        """The model's own rows, as its design codes them."""
        return None if self.design is None else self.design.training

    def matrix(self, coded: Matrices | None, rows: int) -> sparse.csr_array:
        """Return what multiplies its `columns` of a state, for rows that its design has coded."""
        # A slot without a formula is one parameter, which every row takes once.
        return sparse.csr_array(np.ones((rows, 1))) if coded is None else coded.fixed

    def is_scalar(self, offset: np.ndarray) -> bool:
        """Say whether, with this offset, it has the same value in every row."""
        return self.design is None and not offset.any()


@dataclass(frozen=True)
class Rows:
    """A table as the model sees it. Each predictor is ``offset + matrix @ state``.

    Attributes
    ----------
    matrices : tuple of scipy.sparse.csr_array, shape (rows, size of a state)
    offsets : tuple of numpy.ndarray, shape (rows,)
        One of each for every predictor.
    link_offset : numpy.ndarray, shape (rows,)
        The first predictor's offset where a power link keeps it outside, and otherwise zeros.
    unseen : tuple of Unseen
        The parts of terms that fall on new levels or times, for which a state holds no effects.
    added : numpy.ndarray, pandas.DataFrame or None
        The same rows for a term added in PyMC, which `Structure.linear` adds to the predictors.
    known : tuple of numpy.ndarray, shape (rows,)
        The family's known inputs, such as the numbers of trials.
    """

    matrices: tuple[sparse.csr_array, ...]
    offsets: tuple[np.ndarray, ...]
    link_offset: np.ndarray
    unseen: tuple[Unseen, ...] = ()
    added: AddedRows | None = None
    known: tuple[np.ndarray, ...] = ()

    def __len__(self) -> int:
        return len(self.link_offset)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Rows":
        return Rows(
            tuple(matrix[chosen] for matrix in self.matrices),
            tuple(offset[chosen] for offset in self.offsets),
            self.link_offset[chosen],
            tuple(part._replace(matrix=part.matrix[chosen]) for part in self.unseen),
            None if self.added is None else some_rows(self.added, chosen),
            tuple(values[chosen] for values in self.known),
        )

    def chunks(self, draws: int) -> Iterator[tuple[slice, "Rows"]]:
        """Split the rows so that `draws` values of each fit in bounded memory."""
        step = max(1, _CHUNK_CELLS // draws)
        for start in range(0, len(self), step):
            chosen = slice(start, start + step)
            yield chosen, (self if step >= len(self) else self[chosen])


class NaturalEffects(NamedTuple):
    """A term's effects as a model's equations name them, and the scale that they are kept on."""

    name: str
    term: int
    scale: Scale


@dataclass(frozen=True, eq=False)
class Structure:
    """A model and its data.

    Attributes
    ----------
    family : Family
    link : PowerLink or None
        None where the first predictor, offset added, is the family's first input.
    predictors : tuple of Predictor
        One per slot of the family.
    terms : tuple of Term
    parameters : tuple of Parameter
        Coefficients, then the family's scalars, then the random terms' parameters.
    table : pandas.DataFrame
        The rows and columns in use.
    response : str
        As the formula writes it.
    y : numpy.ndarray, shape (rows,)
    frequency : numpy.ndarray, shape (rows,), or None
        How many records each row stands for; None for one each.
    precision : str or None
        The column of precision weights.
    added : AddedTerm or None
        What the user added to the predictors in PyMC. Only the model of a fit can have one.
    """

    family: Family
    link: PowerLink | None
    predictors: tuple[Predictor, ...]
    terms: tuple[Term, ...]
    parameters: tuple[Parameter, ...]
    table: pd.DataFrame
    response: str
    y: np.ndarray
    frequency: np.ndarray | None = None
    precision: str | None = None
    added: AddedTerm | None = None

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names."""
        return [parameter.name for parameter in self.parameters]

    @cached_property
    def free(self) -> np.ndarray:
        """The indices of the parameters that are not fixed."""
        return np.flatnonzero([parameter.fixed is None for parameter in self.parameters])

    @property
    def free_names(self) -> pd.Index:
        """The names of the free parameters, as a summary's index."""
        return pd.Index([self.names[index] for index in self.free], name="parameter")

    @property
    def size(self) -> int:
        """The length of a state."""
        if self.added is not None:
            return self.added.indices.stop
        return max([len(self.parameters), *(term.effects.stop for term in self.terms)])

    @property
    def weights(self) -> np.ndarray:
        """How many records each row stands for."""
        return np.ones(len(self.y)) if self.frequency is None else self.frequency

    @cached_property
    def observed(self) -> np.ndarray:
        """All that the likelihood is of: `y`, with the family's companion column if it has one."""
        return with_companion(self.family, self.y, self.table)

    @cached_property
    def known(self) -> tuple[np.ndarray, ...]:
        """The family's known inputs in the model's own rows."""
        return self.family.known_inputs(self.table)

    @cached_property
    def records(self) -> np.ndarray:
        """What a family is bound to: `observed`, with any known inputs as further columns."""
        return with_known(self.observed, self.known)

    @property
    def trials(self) -> np.ndarray:
        """Each row's number of trials, or NaN if it is not binomial."""
        trials = self.family.trials(self.known)
        return np.full(len(self.y), np.nan) if trials is None else trials

    @property
    def is_presence(self) -> bool:
        """Whether every row is one trial, so that the response can only be 0 or 1."""
        return bool((self.trials == 1).all())

    @property
    def designs(self) -> list[Design]:
        """The designs of the predictors that have a formula."""
        return [item.design for item in self.predictors if item.design is not None]

    @property
    def start(self) -> np.ndarray:
        """The working values from which fitting starts, fixed ones included."""
        return np.array([parameter.start for parameter in self.parameters])

    # RLOL and RDLOL answer the next four otherwise; see `description.leaks`.

    @property
    def stratum_column(self) -> str | None:
        """The column of the strata, if the model is itself of one stratified survey."""
        return None

    def require(self, need: Need) -> None:
        """Refuse an analysis of years or positions, if the model cannot have any."""

    def effect_laws(self) -> list[str]:
        """Return lines of a printed model for laws that no formula shows."""
        return []

    def natural_effects(self) -> list[NaturalEffects]:
        """Return the effects that ArviZ should also show off their working scale."""
        return []

    @property
    def can_predict(self) -> bool:
        """False if it has a term that was added in PyMC, and that term's function is absent."""
        return self.added is None or self.added.evaluator is not None

    def require_fittable(self) -> None:
        """Refuse to fit the model, or to draw from its priors, if it has a term added in PyMC."""
        if self.added is not None:
            raise InputError(NO_REFIT)

    @property
    def term_parameters(self) -> np.ndarray:
        """Where a state holds the random terms' standard deviations, correlations and ranges."""
        return self.with_role("sd", "correlation", "dependence")

    def with_role(self, *roles: str) -> np.ndarray:
        """Return the indices of the parameters that have one of these roles."""
        return np.flatnonzero([parameter.role in roles for parameter in self.parameters])

    @cached_property
    def folded(self) -> np.ndarray:
        """The indices of the parameters whose sign the likelihood ignores, such as a sigma."""
        scales = [parameter.scale for parameter in self.parameters]
        return np.flatnonzero([x.lower == 0 and x.kind in ("identity", "arcsine") for x in scales])

    def learnt(self) -> dict[str, dict[str, Arrays]]:
        """Return the bases and meshes that the terms learnt, by slot and then by label."""
        learnt: dict[str, dict[str, Arrays]] = {}
        for term in self.terms:
            learnt.setdefault(self.family.slots[term.slot].name, {}).update(term.learnt())
        return learnt

    def holding(self, fixed: Mapping[str, float]) -> "Structure":
        """Return the same model with more parameters fixed."""
        return replace(self, parameters=customise(self.parameters, None, fixed))

    def likelihood(self, rows: np.ndarray | slice = slice(None)) -> Likelihood:
        """Bind the family to the response in these rows, as a function of the linear predictors."""
        self.require_fittable()
        frequency = None if self.frequency is None else self.frequency[rows]
        bound = self.family.likelihood(self.records[rows], frequency)
        if self.link is None:
            return bound
        return LinkedLikelihood(bound, self.link, self.training_offsets[1][rows])

    def natural(self, states: np.ndarray) -> np.ndarray:
        """Return the parameters of each state as the summary reports them: (draws, parameters)."""
        values = np.empty((len(states), len(self.parameters)))
        for index, parameter in enumerate(self.parameters):
            values[:, index] = parameter.scale.natural(states[:, index])
        for term in self.terms:
            covariance = term.covariance
            # With three effects or more, a state holds partial correlations, not ordinary ones.
            if covariance.correlated and covariance.size > 2:
                indices = term.parameters[: covariance.count]
                values[:, indices[covariance.size :]] = covariance.correlations(states[:, indices])
        return values

    @cached_property
    def training_offsets(self) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The `offsets` and `link_offset` of the model's own rows."""
        return self._offsets(self._encoded(None, offset=True, fresh=()), self.table)

    @cached_property
    def training(self) -> Rows:
        """The model's own rows."""
        return self.rows()

    def rows(
        self, table: pd.DataFrame | None = None, *, offset: bool = True, fresh: Collection[str] = ()
    ) -> Rows:
        """Encode a table, by default the model's own.

        Parameters
        ----------
        table : pandas.DataFrame, optional
        offset : bool
            False for one unit of effort.
        fresh : collection of str
            Terms whose fitted effects are set aside, as if every level were new. Their grouping
            columns may be absent from `table`, in which case all rows share one new level. A
            smooth is never set aside.
        """
        fresh = [term.name for term in self.terms if term.name in fresh and not term.is_structural]
        encoded = self._encoded(table, offset, fresh)
        is_training = table is None
        if table is None:
            table = self.table
        matrices = []
        unseen = []
        for slot, (predictor, coded) in enumerate(zip(self.predictors, encoded, strict=True)):
            fixed = predictor.matrix(coded, len(table))
            compressed = (fixed.data, fixed.indices + predictor.columns.start, fixed.indptr)
            parts = [sparse.csr_array(compressed, shape=(len(table), self.size))]
            found: dict[tuple[str, bool], Located] = {}
            for term in self.terms:
                if term.slot != slot:
                    continue
                assert coded is not None
                is_fresh = term.name in fresh
                # The terms of one call's categories need to locate the rows only once.
                key = (term.label if term.category is None else term.whole_label, is_fresh)
                if is_training:
                    found[key] = term.training
                elif key not in found:
                    found[key] = term.locate(table, coded, required=not is_fresh)
                on_fitted_cells, on_new_cells = term.design(found[key], self.size, is_fresh)
                parts.append(on_fitted_cells)
                if on_new_cells is not None:
                    unseen.append(on_new_cells)
            matrices.append(_summed(parts))
        offsets, link_offset = self._offsets(encoded, table, offset)
        added = None
        if self.added is not None:
            added = np.arange(len(table)) if is_training else table
        known = self.known if is_training else self.family.known_inputs(table)
        return Rows(tuple(matrices), offsets, link_offset, tuple(unseen), added, known)

    def draw_unseen(self, rows: Rows, states: np.ndarray, rng: np.random.Generator) -> Effects:
        """Draw effects for the unseen levels of `rows`, to pass to `inputs` for any chunk of it."""
        effects = []
        for term, _, cells in rows.unseen:
            innovations = term.innovations(states[:, term.parameters], len(cells), rng)
            effects.append(term.extend(cells, states, innovations))
        return effects

    def typical_unseen(self, rows: Rows, states: np.ndarray) -> Effects:
        """Return the population value for the unseen levels of `rows`, as `draw_unseen` would."""
        return [term.extend(cells, states) for term, _, cells in rows.unseen]

    def linear(
        self, rows: Rows, states: np.ndarray, unseen: Effects | None = None
    ) -> list[np.ndarray]:
        """Return each predictor, shaped (draws, rows), or (draws, 1) for a plain scalar.

        Unseen levels have the effects in `unseen`, by default their population value.
        """
        unseen = self.typical_unseen(rows, states) if unseen is None else unseen
        linear = []
        for predictor, matrix, offset in zip(
            self.predictors, rows.matrices, rows.offsets, strict=True
        ):
            if predictor.is_scalar(offset):
                linear.append(states[:, predictor.columns])
            else:
                linear.append(_apply(matrix, states) + offset)
        for (term, matrix, _), effects in zip(rows.unseen, unseen, strict=True):
            if effects is not None:
                linear[term.slot] = linear[term.slot] + _apply(matrix, effects)
        if self.added is not None and rows.added is not None:
            for slot, addition in self.added.at(rows.added, states).items():
                linear[slot] = linear[slot] + addition
        return linear

    def apply_link(self, rows: Rows, linear: list[np.ndarray]) -> list[np.ndarray]:
        """Turn linear predictors into the family's inputs, and put any known ones after them."""
        first, *others = linear
        # With as many axes as the predictors, so that all inputs can be indexed alike.
        known = [np.array(values, ndmin=np.ndim(first), copy=None) for values in rows.known]
        if self.link is not None:
            first = self.link.input(first, rows.link_offset)
        return [first, *others, *known]

    def inputs(
        self, rows: Rows, states: np.ndarray, unseen: Effects | None = None
    ) -> list[np.ndarray]:
        """Return the family's inputs; see `linear`."""
        return self.apply_link(rows, self.linear(rows, states, unseen))

    def _encoded(
        self, table: pd.DataFrame | None, offset: bool, fresh: Collection[str]
    ) -> list[Matrices | None]:
        """Code a table by each predictor's design; None for a predictor that has none."""
        encoded: list[Matrices | None] = []
        for predictor in self.predictors:
            design = predictor.design
            if design is None or table is None:
                encoded.append(predictor.training)
                continue
            # A fresh term can do without its grouping columns.
            groups = [
                group.name
                for group in design.groups
                if predictor.prefix + group.name not in fresh
                or set(group.variables) <= set(table.columns)
            ]
            encoded.append(design.encode(table, offset=offset, groups=groups))
        return encoded

    def _offsets(
        self, encoded: list[Matrices | None], table: pd.DataFrame, offset: bool = True
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Return each predictor's offset, and the one that a power link keeps outside."""
        zero = np.zeros(len(table))
        offsets = [coded.offset if coded is not None and offset else zero for coded in encoded]
        link_offset = zero
        if self.link is not None:
            link_offset = offsets[0]
            offsets[0] = zero
        if self.precision is not None and self.precision in table:
            # A precision weight divides the dispersion, which on the log scale is an offset.
            log_weight = np.log(positive_column(table, self.precision, "precision"))
            offsets = [
                values + slot.precision_power * log_weight if slot.precision_power else values
                for values, slot in zip(offsets, self.family.slots, strict=True)
            ]
        return tuple(offsets), link_offset


def with_companion(family: Family, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """Return `y`, and beside it any companion column, with NaN where that is missing."""
    name = family.companion
    if name is None:
        return y
    values = np.full(len(y), np.nan)
    is_known = table[name].notna().to_numpy()
    if is_known.any():
        values[is_known] = numeric_column(table[is_known], name)
    return np.column_stack([y, values])


def with_known(y: np.ndarray, known: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return `y`, and beside it any known inputs."""
    return np.column_stack([y, *known]) if known else y


def _summed(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    """Add matrices by halves, since adding many one by one would copy the sum each time."""
    if len(matrices) == 1:
        return matrices[0]
    half = len(matrices) // 2
    return _summed(matrices[:half]) + _summed(matrices[half:])


def _apply(matrix: sparse.csr_array, states: np.ndarray) -> np.ndarray:
    """Return ``states @ matrix.T``, touching only the columns in use."""
    used = np.flatnonzero(np.bincount(matrix.indices, minlength=matrix.shape[1]))
    by_row = matrix[:, used] @ np.ascontiguousarray(states[:, used].T)
    return np.ascontiguousarray(by_row.T)
