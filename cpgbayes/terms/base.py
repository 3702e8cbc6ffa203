"""What a random term must provide for fitting, prediction and simulation to work with it.

A term's effects form an array of *series* × *times* × *nodes* × *width*:

- series are independent: vessels, strata, or the years of a field that starts afresh each year;
- times are linked by a `Process`;
- nodes, a mesh's vertices or a smooth's basis functions, have the `Precision` `within`;
- the `width` effects of one level, such as an intercept and a slope, have an `EffectCovariance`.

Any of these may have length 1. One series at one time is a *cell*. A kind of term says how long
the axes are, what its parameters are, and where each row of a table falls; the rest follows here.
Its ``__init__`` sets `label`, `text`, `variables`, `training` and each axis that it uses.

A `Process` is an AR(1) or a walk over whole times. Any other dependence, even over time, goes on
the nodes, and a term with `within` must have a width of 1.

A *state* is one value of every parameter and effect of a model. `values` are the term's own
parameters, taken from a state and so on their working scales. Code outside this folder asks a term
only for what is written here, and never which kind it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.findings import Finding
from cpgbayes.formulas import Group, Matrices
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.syntax import Node
from cpgbayes.parameters import Parameter
from cpgbayes.sparse import Covariance
from cpgbayes.terms.calls import Call
from cpgbayes.terms.categories import Categories
from cpgbayes.terms.context import Arrays
from cpgbayes.terms.covariance import EffectCovariance
from cpgbayes.terms.located import Located
from cpgbayes.terms.new_cells import FittedCells, NewCells, find_cells
from cpgbayes.terms.precision import Precision
from cpgbayes.terms.process import Process
from cpgbayes.terms.space import Space

# Of a central difference in a working parameter.
_DIFFERENCE_STEP = 1e-6


class Display(NamedTuple):
    """How a term is drawn by itself, as a curve or a surface.

    Attributes
    ----------
    columns : tuple of str
        The columns along which it varies: one for a curve, and two for a surface.
    group : Group or None
        The factor that has a curve for each of its levels.
    multiplier : str or None
        A column of numbers that multiplies the term, which is then drawn per unit of it.
    """

    columns: tuple[str, ...]
    group: Group | None = None
    multiplier: str | None = None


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
    values : numpy.ndarray, shape (parameters,)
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
        The table columns that say which effects a row takes. A prediction that sets the term aside
        needs none of them. An index counts the term only if its cells give them all.
    slope_variables : tuple of str
        The columns that it needs as a fixed term would.
    series, nodes : int
        The lengths of those axes.
    group : Group or None
        The factor whose levels are its series.
    category : int or None
        If only the rows of one category take it, that category's number in `Located.categories`.
        The terms of all the categories share a `whole_label`, and `locate` rows alike.
    process : Process or None
        What links its times; None if it has only one.
    within : Precision or None
        The precision between the nodes of a cell; None if they are independent. Unless the term is
        structural, scale it to a variance of about 1 at each node; see `population_variance`.
    covariance : EffectCovariance
        That of the effects of one level. It holds the term's standard deviations: by default, one.
    training : Located
        The model's own rows.
    unpenalised : Node or None
        The fixed term that it adds to its formula, whose columns `unpenalised_columns` gives.
    is_structural : bool
        Whether it is part of the population's mean, as a smooth is, and so is never set aside.
    is_exchangeable : bool
        Whether its levels are independent and alike, so that their effects are worth listing.
        A term is exchangeable, or has a `display`, or is a `SpatialTerm`: exactly one of these.
    is_gaussian : bool
        Whether its effects are normally distributed.
    slot, prefix
        Its predictor, and what the names of that predictor's parameters start with. These and the
        next two are set when the model is put together, and not by the term.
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
    group: Group | None = None
    category: int | None = None
    covariance = EffectCovariance()
    process: Process | None = None
    within: Precision | None = None
    training: Located
    unpenalised: Node | None = None
    is_structural: ClassVar[bool] = False
    is_exchangeable: ClassVar[bool] = False
    is_gaussian: ClassVar[bool] = True
    slot: int = 0
    prefix: str = ""
    parameters: np.ndarray
    effects: slice

    # What every kind of term must give.

    @abstractmethod
    def hyperparameters(self, unit: float) -> list[Parameter]:
        """Return its parameters; `unit` is a large change in a predictor.

        The covariance's come first, each standard deviation made by `standard_deviation`, then the
        process's, then those of `within`. Their names start with `name`, which has the prefix.
        """

    @abstractmethod
    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Say where new rows fall; `matrices` is what the formula's design has coded of them.

        Unless `required`, the term is being set aside and its `variables` may be absent. The rows
        may then be put in any one series, which is taken as new, and at any typical node.
        """

    @property
    @abstractmethod
    def levels(self) -> Sequence[str]:
        """A label for each series, time and node."""

    # What a kind of term may change.

    @property
    def display(self) -> Display | None:
        """How `plots.effect` and the report draw it; None if it is no curve or surface."""
        return None

    def as_spatial(self) -> "SpatialTerm | None":
        """Return it if it lies on a mesh, and so can be mapped, checked in space and remeshed."""
        return None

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
        rho_index = self.covariance.count
        angles = self.process.other_starts(float(values[rho_index]))
        starts = np.tile(values, (len(angles), 1))
        starts[:, rho_index] = angles
        return list(starts)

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

    # The rest follows from the axes: first sizes and designs.

    @property
    def name(self) -> str:
        """Its name within the model, such as ``summand_1|vessel``."""
        return self.prefix + self.label

    @property
    def times(self) -> int:
        """The length of each series."""
        return 1 if self.process is None else self.process.length

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of levels and of effects per level."""
        return self.series * self.times * self.nodes, self.covariance.size

    @property
    def cell_count(self) -> int:
        """The number of cells for which a state holds effects."""
        return self.series * self.times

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

    def rows_among(self, located: Located) -> np.ndarray | slice:
        """Return the rows that take it: all, or those of its `category`."""
        if self.category is None:
            return slice(None)
        return np.flatnonzero(located.categories == self.category)

    def entries(self, located: Located, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's columns among the effects, and its values there.

        `cells` holds the number of each row's cell. Both results are shaped (rows, entries).
        """
        nodes = np.zeros((1, 1), dtype=np.int64) if located.nodes is None else located.nodes
        levels = cells[:, None].astype(np.int64) * self.nodes + nodes
        width = self.covariance.size
        columns = levels[:, :, None] * width + np.arange(width)
        shape = (len(cells), nodes.shape[1] * width)
        return columns.reshape(shape), located.values.reshape(shape)

    def fitted_entries(self, located: Located) -> tuple[np.ndarray, np.ndarray]:
        """Return the `entries` of rows that are all in fitted cells, as the model's own are."""
        steps = 0 if located.steps is None else located.steps
        return self.entries(located, located.series * self.times + steps)

    def design(
        self, located: Located, size: int, fresh: bool
    ) -> tuple[sparse.csr_array, Unseen | None]:
        """Return rows' design, shaped (rows, `size` of a state), and the part on new cells.

        With `fresh`, every cell is taken as new.
        """
        fitted = FittedCells(self.series, self.times, self.cell_size, self.process, self.text)
        row_count = len(located.series)
        rows = self.rows_among(located)
        located = located.take(rows)
        cells, is_new, new_cells = find_cells(fitted, located, fresh)
        columns, values = self.entries(located, cells)

        def matrix_of(is_kept: np.ndarray, first_column: int, width: int) -> sparse.csr_array:
            row_lengths = np.zeros(row_count, dtype=np.int64)
            row_lengths[rows] = is_kept * columns.shape[1]
            row_starts = np.r_[0, np.cumsum(row_lengths)]
            indices = first_column + columns[is_kept].ravel()
            data = values[is_kept].ravel()
            return sparse.csr_array((data, indices, row_starts), shape=(row_count, width))

        on_fitted_cells = matrix_of(~is_new, self.effects.start, size)
        if new_cells is None:
            return on_fitted_cells, None
        on_new_cells = matrix_of(is_new, 0, len(new_cells) * self.cell_size)
        return on_fitted_cells, Unseen(self, on_new_cells, new_cells)

    def squared_length(self, point: np.ndarray) -> float:
        """Return uᵀQu for the effects u of one state, whose prior precision is Q."""
        values = point[self.parameters]
        # A standard deviation may be zero, so this is a pseudo-inverse.
        inverse_factor = np.linalg.pinv(self.covariance.factor(values)[0])
        standardised = point[self.effects].reshape(self.shape) @ inverse_factor.T
        weighted = standardised
        if self.precisions:
            linked_levels = np.prod([axis.size for axis in self.precisions])
            precision = sparse.eye_array(self.shape[0] // linked_levels)
            for axis in self.precisions:
                along_axis = axis.matrix(axis.evaluate(values).data)
                precision = sparse.kron(precision, along_axis, format="csr")
            weighted = precision @ standardised
        return float(np.sum(standardised * weighted))

    # Drawing effects. Here `values` is shaped (draws, parameters).

    def innovations(self, values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` independent cells for each row of `values`: (draws, count, cell_size)."""
        draws = len(values)
        width = self.covariance.size
        noise = rng.standard_normal((draws, count, self.nodes, width))
        if self.within is not None:
            for draw in range(draws):
                # The draws often share their parameters, and then one factorisation serves all.
                if draw == 0 or (values[draw] != values[draw - 1]).any():
                    cholesky = self.within.cholesky(values[draw])
                noise[draw, :, :, 0] = cholesky.colour(noise[draw, :, :, 0].T).T
        factors = self.covariance.factors(values).transpose(0, 2, 1)
        scaled = noise.reshape(draws, -1, width) @ factors
        return scaled.reshape(draws, count, self.cell_size)

    def typical(self, values: np.ndarray) -> np.ndarray | None:
        """Return the population value of a cell, shaped (draws, cell_size); None for zero."""
        return None

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw all its effects from their distribution, shaped (draws, effects)."""
        cells = self.innovations(values, self.cell_count, rng)
        cells = cells.reshape(len(values), self.series, self.times, self.cell_size)
        for time in range(1, self.times):
            carried, added = self.step(values)
            from_before = carried[:, None, None] * cells[:, :, time - 1]
            cells[:, :, time] = from_before + added[:, None, None] * cells[:, :, time]
        return cells.reshape(len(values), -1)

    def step(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `carried` and `added`, each shaped (draws,).

        A cell is ``carried * the cell before + added * its innovation``.
        """
        ones = np.ones(len(values))
        if self.process is None:
            return 0 * ones, ones
        # A random walk has no rho, and ignores the parameter that it is given in place of one.
        rho_index = min(self.covariance.count, values.shape[1] - 1)
        carried, added = self.process.step(values[:, rho_index])
        return carried * ones, added * ones

    # Predicting in new cells. `states` is shaped (draws, size), and `point` is one state.

    def extend(
        self, cells: NewCells, states: np.ndarray, innovations: np.ndarray | None = None
    ) -> np.ndarray | None:
        """Return new cells' effects given their `innovations`, or else their typical values.

        The result is shaped (draws, effects); None stands for zeros.
        """
        values = states[:, self.parameters]
        known = self.cell_count
        if innovations is None:
            typical = self.typical(values)
            if typical is not None:
                return np.tile(typical, len(cells))
            if not cells.continues(known):
                return None
            innovations = np.zeros((len(states), len(cells), self.cell_size))
        if not (cells.parents >= 0).any():
            return innovations.reshape(len(states), -1)

        effects = innovations.copy()
        fitted = states[:, self.effects].reshape(len(states), known, self.cell_size)
        carried, added = self.step(values)
        for cell in np.flatnonzero(cells.parents >= 0):
            parent = cells.parents[cell]
            before = fitted[:, parent] if parent < known else effects[:, parent - known]
            effects[:, cell] = carried[:, None] * before + added[:, None] * effects[:, cell]
        return effects.reshape(len(states), -1)

    def extension_jacobian(self, cells: NewCells, point: np.ndarray) -> sparse.csr_array | None:
        """Return the derivatives of new cells' typical values in the state; None for zeros.

        The result is shaped (new effects, size of a state).
        """
        if not cells.continues(self.cell_count):
            return None
        # A forecast is linear in the fitted effects.
        chain = self._chain(cells, point[self.parameters])[:, : self.cell_count]
        by_effects = sparse.kron(chain, sparse.eye_array(self.cell_size), format="coo")
        rows, columns = by_effects.coords
        shape = (by_effects.shape[0], len(point))
        jacobian = sparse.csr_array((by_effects.data, (rows, columns + self.effects.start)), shape)
        # The few parameters get central differences.
        for index in self.parameters:
            step = np.eye(1, len(point), index) * _DIFFERENCE_STEP
            forecasts = self.extend(cells, np.vstack([point + step, point - step]))
            assert forecasts is not None
            derivative = (forecasts[0] - forecasts[1])[:, None] / (2 * _DIFFERENCE_STEP)
            jacobian += sparse.csr_array(derivative) @ sparse.eye_array(1, len(point), k=index)
        return jacobian

    def extension_root(self, unseen: Unseen, point: np.ndarray) -> sparse.csr_array:
        """Return R such that ``R @ R.T`` is the covariance that new cells add to rows.

        Its columns are the cells' own standard normal innovations.
        """
        values = point[self.parameters]
        node_root = np.eye(self.nodes)
        if self.within is not None:
            node_root = self.within.cholesky(values).colour(node_root)
        cell_root = np.kron(node_root, self.covariance.factor(values)[0])
        chain = self._innovation_chain(unseen.cells, values)
        over_time = sparse.kron(chain, sparse.eye_array(self.cell_size), format="csr")
        within_cells = sparse.kron(sparse.eye_array(len(unseen.cells)), cell_root, format="csr")
        return unseen.matrix @ over_time @ within_cells

    def extension_variance(self, unseen: Unseen, point: np.ndarray) -> np.ndarray:
        """Return the variance that new cells add to each row, without forming a dense root."""
        values = point[self.parameters]
        precision = None
        if self.within is not None:
            of_one_cell = sparse.tril(self.within.matrix(self.within.evaluate(values).data))
            precision = sparse.kron(sparse.eye_array(len(unseen.cells)), of_one_cell, format="csr")
        within_cell = sparse.kron(sparse.eye_array(self.nodes), self.covariance.factor(values)[0])
        transform = sparse.kron(self._innovation_chain(unseen.cells, values), within_cell, "csr")
        return Covariance(transform, precision).between(unseen.matrix, unseen.matrix)

    def population_variance(self, unseen: Unseen, states: np.ndarray) -> np.ndarray:
        """Return the variance of rows that are all in new series, shaped (draws, rows).

        This takes a row's nodes to move as one, each with variance 1, as the close vertices of a
        field nearly do. A term of which that is untrue must override it.
        """
        matrix = unseen.matrix
        values = states[:, self.parameters]
        width = self.covariance.size
        # What multiplies each of a level's effects, shaped (rows, width).
        loadings = matrix @ np.tile(np.eye(width), (matrix.shape[1] // width, 1))
        variance = ((loadings @ self.covariance.factors(values)) ** 2).sum(axis=2)
        if self.process is None:
            return variance

        # A cell's variance over that at the first time: 1 for an AR(1), but growing for a walk.
        carried, added = self.step(values)
        parents = unseen.cells.parents
        growth = np.ones((len(states), len(unseen.cells)))
        for cell in np.flatnonzero(parents >= 0):
            growth[:, cell] = carried**2 * growth[:, parents[cell] - self.cell_count] + added**2
        # A row that does not take the term has no entries and no variance, so any cell will do.
        first_column_of_row = np.r_[matrix.indices, 0][matrix.indptr[:-1]]
        return variance * growth[:, first_column_of_row // self.cell_size]

    def _innovation_chain(self, cells: NewCells, values: np.ndarray) -> sparse.csr_array:
        """Return the columns of `_chain` that multiply the innovations."""
        return self._chain(cells, values)[:, self.cell_count :]

    def _chain(self, cells: NewCells, values: np.ndarray) -> sparse.csr_array:
        """Return `NewCells.chain` at some working parameters, for the cells that rows fall in."""
        carried, added = self.step(values[None])
        return cells.chain(self.cell_count, carried[0], added[0], every_cell=False)


def whole_terms[Kind: Term](terms: Sequence[Kind]) -> list[list[Kind]]:
    """Return each term in a list: alone, or with those of its call's other categories."""
    wholes: list[list[Kind]] = []
    for term in terms:
        if term.category in (None, 0):
            wholes.append([])
        wholes[-1].append(term)
    return wholes


class SpatialTerm(Term):
    """A term whose nodes are the vertices of a mesh.

    The first parameter of its precision `within` is the log of its range.

    Attributes
    ----------
    space : Space
    call : Call
        As the formula wrote it; its `evaluator` lets `space` find the positions of other tables.
    time : Node or None
        The expression with which it changes, if it does.
    categories : Categories or None
        The levels that each have a field, if there are such. Where each has its own sigma too,
        each is a term, and those share a `whole_label`.
    """

    space: Space
    call: Call
    time: Node | None
    categories: Categories | None

    def as_spatial(self) -> "SpatialTerm":
        """Return itself."""
        return self
