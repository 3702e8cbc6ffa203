"""What a random term must provide for fitting, prediction and simulation to work with it.

A term's effects form an array of *series* × *times* × *nodes* × *width*:

- series are independent: vessels, strata, or the years of a field that starts afresh each year;
- times are linked by a `Process`;
- nodes, a mesh's vertices or a smooth's basis functions, have the `Precision` `within`;
- the `width` effects of one level, such as an intercept and a slope, have an `EffectCovariance`.

Any of these may have length 1. One series at one time is a *cell*. A kind of term says how long
the axes are, what its parameters are, and where each row of a table falls; the rest follows here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.errors import Finding
from cpgbayes.formulas import Matrices
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.sparse import Covariance
from cpgbayes.terms.covariance import EffectCovariance
from cpgbayes.terms.new_cells import NewCells, find_cells
from cpgbayes.terms.parameters import Hyperparameter
from cpgbayes.terms.precision import Precision
from cpgbayes.terms.process import Process

Arrays = Mapping[str, np.ndarray]
_STEP = 1e-6


class Lesson(NamedTuple):
    """What the terms of one formula learn from.

    `evaluator` holds the training rows. `saved` holds, by label, what `Term.learnt` gave when the
    model was saved.
    """

    evaluator: Evaluator
    mesh: Any
    saved: Mapping[str, Arrays]


class Located(NamedTuple):
    """Where rows fall: row i takes ``values[i, k]`` times the effects at ``nodes[i, k]``.

    `series` numbers new series after the known ones; `names` gives something to know such a series
    by, given rows that are in it. None stands for the first time, and for the only node.
    """

    series: np.ndarray
    values: np.ndarray
    steps: np.ndarray | None = None
    nodes: np.ndarray | None = None
    names: Callable[[np.ndarray], list] | None = None


class Unseen(NamedTuple):
    """The part of a term that falls on cells for which a state holds no effects.

    `matrix` has a row per data row, and a column per effect of the new `cells`.
    """

    term: "Term"
    matrix: sparse.csr_array
    cells: NewCells


class Evidence(NamedTuple):
    """What a fit shows about one term, for its `review`.

    Attributes
    ----------
    values : numpy.ndarray
        Its working parameters.
    effects : numpy.ndarray
        Shaped (series, times, effects in a cell).
    residuals : callable
        Returns the rows' quantile residuals at the fitted effects.
    """

    values: np.ndarray
    effects: np.ndarray
    residuals: Callable[[], np.ndarray]


class Term(ABC):
    """One random term of one linear predictor.

    Attributes
    ----------
    label, text : str
        Its name within its formula, such as ``1|vessel``, and how a formula writes it.
    variables : tuple of str
        The table columns that say which effects a row takes. Without them a prediction can still
        be made, at the population value.
    slope_variables : tuple of str
        The columns that it needs as a fixed term would.
    series, nodes, covariance, process, within
        Its axes.
    training : Located
        The model's own rows.
    unpenalised : Node or None
        The fixed term that it adds to its formula, whose columns `unpenalised_columns` gives.
    is_structural : bool
        Whether it is part of the population's mean, as a smooth is, and so is never set aside.
    is_exchangeable : bool
        Whether its levels are independent and alike, so that their effects are worth listing.
    is_gaussian : bool
    slot, prefix
        Its predictor, and what the names of that predictor's parameters start with.
    parameters : numpy.ndarray
        Where a state holds its parameters: the covariance's, then the process's, then the rest.
    effects : slice
        Where a state holds its effects.
    """

    label: str
    text: str
    variables: tuple[str, ...] = ()
    slope_variables: tuple[str, ...] = ()
    series: int = 1
    nodes: int = 1
    covariance = EffectCovariance()
    process: Process | None = None
    within: Precision | None = None
    training: Located
    unpenalised: Any = None
    is_structural: ClassVar[bool] = False
    is_exchangeable: ClassVar[bool] = False
    is_gaussian: ClassVar[bool] = True
    slot: int = 0
    prefix: str = ""
    parameters: np.ndarray
    effects: slice

    @abstractmethod
    def hyperparameters(self, unit: float) -> list[Hyperparameter]:
        """Return its parameters, named with its prefix; `unit` is a large change in a predictor."""

    @abstractmethod
    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Place new rows, of which `matrices` is the design's part.

        Unless `required`, its `variables` may be absent, and the rows then share one new series.
        """

    @property
    @abstractmethod
    def levels(self) -> Sequence[str]:
        """A label for each series, time and node."""

    @property
    def size_in_words(self) -> str:
        """How large it is, for a printed model."""
        return f"{self.shape[0]:,} levels"

    def unpenalised_columns(self, evaluator: Evaluator) -> np.ndarray:
        """Return the columns of the fixed term that it adds."""
        raise NotImplementedError

    def learnt(self) -> dict[str, Arrays]:
        """Return what a saved fit must store, because another machine might not learn the same."""
        return {}

    def vanished(self, name: str) -> str:
        """Say what it means that its standard deviation `name` is zero."""
        return ""

    def review(self, evidence: Evidence) -> Iterator[Finding]:
        """Yield what is doubtful about it in a fit."""
        if self.process is not None:
            yield from self.process.review(evidence.effects, self.text)

    def unresolved(self, values: np.ndarray) -> Finding | None:
        """Say so if, at these working parameters, it varies more finely than its nodes can show.

        That explains whatever else is doubtful about its parameters.
        """
        return None

    def other_starts(self, values: np.ndarray, has_vanished: bool) -> list[np.ndarray]:
        """Return other working parameters to search from, after a search ended at `values`.

        `has_vanished` says that its standard deviation went to zero in that search.
        """
        if self.process is None or self.process.kind != "ar1":
            return []
        place = self.covariance.count
        angles = self.process.other_starts(float(values[place]))
        starts = np.tile(values, (len(angles), 1))
        starts[:, place] = angles
        return list(starts)

    @property
    def name(self) -> str:
        """Its name within the model, such as ``summand_1|vessel``."""
        return self.prefix + self.label

    @property
    def whole_label(self) -> str:
        """The label of what the formula wrote, of which this may be one part."""
        return self.label

    @property
    def effect_names(self) -> list[str]:
        """A name for each of a level's effects."""
        return [self.name]

    @property
    def dimension(self) -> str:
        """The name of its levels' dimension in PyMC and ArviZ."""
        return f"{self.name}__factor_dim"

    @property
    def times(self) -> int:
        """The length of each series."""
        return 1 if self.process is None else self.process.length

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of levels and of effects per level."""
        return self.series * self.times * self.nodes, self.covariance.size

    @property
    def cell_size(self) -> int:
        """The number of effects in one cell."""
        return self.nodes * self.covariance.size

    @cached_property
    def over_time(self) -> Precision | None:
        """The precision of one node's series."""
        return None if self.process is None else self.process.precision(self.covariance.count)

    @property
    def precisions(self) -> list[Precision]:
        """Those over time and within a cell; the levels' precision is their Kronecker product."""
        return [axis for axis in (self.over_time, self.within) if axis is not None]

    def entries(self, located: Located, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's columns among the effects of `cells`, and its values there."""
        nodes = np.zeros((1, 1), dtype=np.int64) if located.nodes is None else located.nodes
        levels, width = cells[:, None].astype(np.int64) * self.nodes + nodes, self.covariance.size
        columns = levels[:, :, None] * width + np.arange(width)
        return columns.reshape(len(cells), -1), located.values.reshape(len(cells), -1)

    def training_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `entries` of the model's own rows."""
        located = self.training
        steps = 0 if located.steps is None else located.steps
        return self.entries(located, located.series * self.times + steps)

    def design(
        self, located: Located, size: int, fresh: bool
    ) -> tuple[sparse.csr_array, Unseen | None]:
        """Return rows' design in a state of `size`, and the part that falls on new cells.

        With `fresh`, every cell is taken as new.
        """
        cells, is_new, new = find_cells(self, located, fresh)
        columns, values = self.entries(located, cells)

        def matrix(kept: np.ndarray, start: int, width: int) -> sparse.csr_array:
            pointers = np.r_[0, np.cumsum(kept * columns.shape[1])]
            parts = values[kept].ravel(), start + columns[kept].ravel(), pointers
            return sparse.csr_array(parts, shape=(len(cells), width))

        known = matrix(~is_new, self.effects.start, size)
        if new is None:
            return known, None
        return known, Unseen(self, matrix(is_new, 0, len(new) * self.cell_size), new)

    def innovations(self, values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` independent cells for each row of `values`: (draws, count, cell_size)."""
        noise = rng.standard_normal((len(values), count, self.nodes, self.covariance.size))
        if self.within is not None:
            for draw, own in enumerate(values):
                if not draw or (own != values[draw - 1]).any():
                    cholesky = self.within.cholesky(own)
                noise[draw, :, :, 0] = cholesky.colour(noise[draw, :, :, 0].T).T
        factors = self.covariance.factors(values).transpose(0, 2, 1)
        scaled = noise.reshape(len(values), -1, self.covariance.size) @ factors
        return scaled.reshape(len(values), count, self.cell_size)

    def typical(self, values: np.ndarray) -> np.ndarray | None:
        """Return the population value of a cell for each row of `values`; None for zero."""
        return None

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw all its effects from their law, for each row of working parameters."""
        cells = self.innovations(values, self.series * self.times, rng)
        cells = cells.reshape(len(values), self.series, self.times, self.cell_size)
        for time in range(1, self.times):
            carried, added = (x[:, None, None] for x in self.step(values))
            cells[:, :, time] = carried * cells[:, :, time - 1] + added * cells[:, :, time]
        return cells.reshape(len(values), -1)

    def step(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, by draw, what multiplies the cell before and the innovation."""
        ones = np.ones(len(values))
        if self.process is None:
            return 0 * ones, ones
        place = min(self.covariance.count, values.shape[1] - 1)
        carried, added = self.process.step(values[:, place])
        return carried * ones, added * ones

    def extend(
        self, cells: NewCells, states: np.ndarray, innovations: np.ndarray | None = None
    ) -> np.ndarray | None:
        """Return new cells' effects given their `innovations`, or else their typical values.

        The result is shaped (draws, effects); None stands for zeros.
        """
        values, known = states[:, self.parameters], self.series * self.times
        if innovations is None:
            if (typical := self.typical(values)) is not None:
                return np.tile(typical, len(cells))
            if not cells.continues(known):
                return None
            innovations = np.zeros((len(states), len(cells), self.cell_size))
        if (cells.parents >= 0).any():
            innovations = innovations.copy()
            fitted = states[:, self.effects].reshape(len(states), known, self.cell_size)
            carried, added = (x[:, None] for x in self.step(values))
            for cell in np.flatnonzero(cells.parents >= 0):
                parent = cells.parents[cell]
                before = fitted[:, parent] if parent < known else innovations[:, parent - known]
                innovations[:, cell] = carried * before + added * innovations[:, cell]
        return innovations.reshape(len(states), -1)

    def extension_slopes(self, cells: NewCells, point: np.ndarray) -> sparse.csr_array | None:
        """Return the derivatives of new cells' typical values in the state; None for zeros."""
        known, values = self.series * self.times, point[None, self.parameters]
        if not cells.continues(known):
            return None
        chain = self._chain(cells, values[0])[:, :known]
        by_effects = sparse.kron(chain, sparse.eye_array(self.cell_size), format="coo")
        rows, columns = by_effects.coords
        shape = (by_effects.shape[0], len(point))
        slopes = sparse.csr_array((by_effects.data, (rows, columns + self.effects.start)), shape)
        for place in self.parameters:
            step = np.eye(1, len(point), place) * _STEP
            ends: Any = self.extend(cells, np.vstack([point + step, point - step]))
            column = sparse.csr_array((ends[0] - ends[1])[:, None] / (2 * _STEP))
            slopes += column @ sparse.eye_array(1, len(point), k=place)
        return slopes

    def extension_root(self, unseen: Unseen, point: np.ndarray) -> sparse.csr_array:
        """Return R such that ``R @ R.T`` is the covariance that new cells add to rows.

        Its columns are the cells' own standard normal innovations.
        """
        values = point[self.parameters]
        chain = self._innovation_chain(unseen.cells, values)
        root = self.covariance.factor(values)[0]
        if self.within is not None:
            root = root * self.within.cholesky(values).colour(np.eye(self.nodes))
        loads = unseen.matrix @ sparse.kron(chain, sparse.eye_array(self.cell_size), format="csr")
        return loads @ sparse.kron(sparse.eye_array(len(unseen.cells)), root, format="csr")

    def extension_variance(self, unseen: Unseen, point: np.ndarray) -> np.ndarray:
        """Return the variance that new cells add to each row."""
        values, precision = point[self.parameters], None
        if (within := self.within) is not None:
            own = sparse.tril(within.matrix(within.evaluate(values).data))
            precision = sparse.kron(sparse.eye_array(len(unseen.cells)), own, format="csr")
        within_cell = sparse.kron(sparse.eye_array(self.nodes), self.covariance.factor(values)[0])
        transform = sparse.kron(self._innovation_chain(unseen.cells, values), within_cell, "csr")
        return Covariance(transform, precision).between(unseen.matrix, unseen.matrix)

    def population_variance(self, unseen: Unseen, states: np.ndarray) -> np.ndarray:
        """Return the variance of rows that are all in new series, shaped (draws, rows)."""
        matrix, values, width = unseen.matrix, states[:, self.parameters], self.covariance.size
        loads = matrix @ np.tile(np.eye(width), (matrix.shape[1] // width, 1))
        variance = ((loads @ self.covariance.factors(values)) ** 2).sum(axis=2)
        if self.process is None:
            return variance
        carried, added = self.step(values)
        growth, known = np.ones((len(states), len(unseen.cells))), self.series * self.times
        for cell in np.flatnonzero(unseen.cells.parents >= 0):
            growth[:, cell] = carried**2 * growth[:, unseen.cells.parents[cell] - known] + added**2
        return variance * growth[:, matrix.indices[matrix.indptr[:-1]] // self.cell_size]

    def _innovation_chain(self, cells: NewCells, values: np.ndarray) -> sparse.csr_array:
        return self._chain(cells, values)[:, self.series * self.times :]

    def _chain(self, cells: NewCells, values: np.ndarray) -> sparse.csr_array:
        """Return `NewCells.chain` at some working parameters, for the cells that rows fall in."""
        carried, added = self.step(values[None])
        return cells.chain(self.series * self.times, carried[0], added[0], every_cell=False)

    def squared_length(self, point: np.ndarray) -> float:
        """Return the effects' sum of squares in units of their own law."""
        values = point[self.parameters]
        inverse = np.linalg.pinv(self.covariance.factor(values)[0])
        weighted = standard = point[self.effects].reshape(self.shape) @ inverse.T
        if self.precisions:
            matrix = sparse.eye_array(self.shape[0] // np.prod([x.size for x in self.precisions]))
            for axis in self.precisions:
                matrix = sparse.kron(matrix, axis.matrix(axis.evaluate(values).data), format="csr")
            weighted = matrix @ standard
        return float(np.sum(standard * weighted))
