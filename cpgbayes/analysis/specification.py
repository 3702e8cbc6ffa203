"""A model before it is fitted, as the layers below `Model` know it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks import predictive
from cpgbayes.analysis.checks.classes import column_classes
from cpgbayes.analysis.describe import prior_table
from cpgbayes.analysis.kinds import table_by_kind
from cpgbayes.analysis.records import record_rows
from cpgbayes.description import Structure
from cpgbayes.description.added import AddedTerm
from cpgbayes.description.kinds import positions_of
from cpgbayes.description.parameters import priors_as_data
from cpgbayes.description.prior_draws import draw_prior
from cpgbayes.description.recipe import Recipe
from cpgbayes.description.structure import Learnt, with_known
from cpgbayes.errors import InputError, check_count, check_seed
from cpgbayes.formulas.columns import (
    SourceTable,
    align_rows,
    as_table,
    find_column,
    get_column,
    plain_column,
)
from cpgbayes.formulas.syntax import column_node
from cpgbayes.inference.result import LEVEL
from cpgbayes.terms.space import MESH
from cpgbayes.threads import single_blas_thread


@dataclass(eq=False)
class Specification:
    """A structure, the recipe that made it, and the other columns of the table it was given."""

    structure: Structure
    recipe: Recipe
    source: SourceTable | None = None

    def __specification__(self) -> "Specification":
        return self

    def __getstate__(self) -> dict[str, object]:
        # Like a saved fit, a pickle holds only the rows and columns in use.
        return {**vars(self), "source": None}

    def update(self, data: pd.DataFrame | None = None, **arguments: object) -> "Specification":
        """Return the model with another table, or with some of its factory's arguments changed."""
        recipe = self.recipe.changed(**arguments)
        return specify(recipe, self.whole_table() if data is None else data)

    def with_added(self, added: AddedTerm) -> "Specification":
        """Return the model with a term that was added in PyMC, and the columns that it reads."""
        table = self.structure.table
        whole = self.whole_table()
        table = table.assign(**{x: whole[x].array for x in added.columns if x not in table})
        structure = replace(self.structure, table=table, added=added)
        recipe = replace(self.recipe, has_added_term=True)
        return Specification(structure, recipe, SourceTable(whole, table))

    def without_added(self) -> "Specification":
        """Return the model that was handed to PyMC, before the user added a term to it."""
        if self.structure.added is None:
            return self
        structure = replace(self.structure, added=None)
        return Specification(structure, replace(self.recipe, has_added_term=False), self.source)

    def on_rows(self, kept: np.ndarray) -> "Specification":
        """Return the model for some of its rows. It keeps its mesh, so that it reaches them all."""
        learnt = self.structure.learnt()
        meshes = {slot: {MESH: parts[MESH]} for slot, parts in learnt.items() if MESH in parts}
        return specify(self.recipe, self.structure.table[kept], meshes)

    def whole_table(self) -> pd.DataFrame:
        """Return the rows in use, with every column that the model was given."""
        table = self.structure.table
        return table if self.source is None else self.source.widen(table)

    def has_column(self, name: str) -> bool:
        """Say whether the table that the model was given has this column."""
        return name in self.structure.table or bool(self.source and name in self.source.names)

    def column(self, by: str | pd.Series) -> pd.Series:
        """Return a value for each row in use: any column of the table, or a Series by label."""
        table = self.structure.table
        if isinstance(by, pd.Series):
            return plain_column(align_rows(by, table, "`by`"))
        if not isinstance(by, str):
            raise InputError(f"`by` must name a column or be a Series, not {type(by).__name__}.")
        try:
            return find_column(table if by in table else self.whole_table(), by)
        except InputError as error:
            if self.source and self.source.names:
                raise
            raise InputError(f"{error} A saved fit keeps only the columns that it used.") from None

    def structure_with(self, by: str) -> Structure:
        """Return the structure, with the column `by` in its table even if no formula reads it."""
        table = self.structure.table
        if not isinstance(by, str) or by in table:
            return self.structure
        table = table.assign(**{by: self.column(by).array})
        get_column(table, by)
        return replace(self.structure, table=table)

    def with_response(self, y: np.ndarray | pd.Series) -> "Specification":
        """Return the same model, priors included, for other responses such as simulated ones."""
        old = self.structure
        y = np.array(align_rows(y, old.table, "The new response"), dtype=float)
        observed = y
        new_columns: dict[str, np.ndarray | float] = {}
        companion = old.family.companion
        if companion is not None and y.shape == old.observed.shape:
            y, new_columns[companion] = y.T.copy()
        elif companion is not None:
            # The old counts do not go with new weights.
            new_columns[companion] = np.nan
        _check_response(old, y, observed)

        formula = old.designs[0].formula
        assert formula.left is not None
        new_columns[formula.left.label] = y
        priors = prior_table(old)
        if formula.left.kind != "column":
            # A response such as I(catch / hooks) becomes a column of that name.
            right = formula.with_terms(formula.terms, response=False).text
            text = f"{column_node(formula.left.label).text} {right}"
            table = self.whole_table().assign(**new_columns)
            return self.update(table, formula=text, priors=priors)
        structure = replace(old, y=y, table=old.table.assign(**new_columns))
        return Specification(structure, self.recipe.changed(priors=priors), self.source)

    def predictive_check(
        self,
        by: str | pd.Series | None = None,
        n: int = 500,
        seed: int | None = None,
        *,
        level: float = LEVEL,
        only: object = None,
    ) -> pd.DataFrame:
        """Set the data against replicates from the priors."""
        rng = np.random.default_rng(check_seed(seed))

        def check(part: Structure) -> pd.DataFrame:
            simulated = self.replicates(n, rng, part)
            classes = None
            if by is not None:
                classes = column_classes(part, self.column(by).iloc[positions_of(part)])
            return predictive.predictive_check(part, simulated, classes, level, "from the priors")

        return table_by_kind(self.structure, check, only)

    def replicates(
        self, n: int, rng: np.random.Generator, part: Structure | None = None
    ) -> Iterator[np.ndarray]:
        """Return batches of responses drawn from the priors, for all rows or for one kind's."""
        part = part or self.structure
        states = draw_prior(self.structure, check_count("n", n, 20), rng)
        rows = part.training[record_rows(part)]
        return predictive.replicates(part, rows, lambda chosen: states[chosen], n, rng)


def _check_response(structure: Structure, y: np.ndarray, observed: np.ndarray) -> None:
    """Refuse a new response that the family cannot have; `observed` has any counts beside it."""
    if y.shape != structure.y.shape or not np.isfinite(y).all():
        raise InputError(
            f"The new response must be {len(structure.y):,} finite numbers, one a row."
        )
    rules = structure.family.invalid(with_known(observed, structure.known))
    reasons = [reason for is_bad, reason in rules if is_bad.any()]
    reason = reasons[0] if reasons else structure.family.degenerate(with_known(y, structure.known))
    if reason:
        raise InputError(f"The new response is {reason}.")


class ModelLike(Protocol):
    """What can supply a `Specification`: a `Model`, or a `Fit` of one."""

    def __specification__(self) -> Specification: ...


def specify(recipe: Recipe, data: pd.DataFrame, learnt: Learnt | None = None) -> Specification:
    """Follow a recipe on a table, with any bases and mesh `learnt` before."""
    with single_blas_thread():
        structure = recipe.describe(data, learnt)
    if recipe.arguments.get("priors"):
        priors = priors_as_data(structure.parameters, recipe.arguments["priors"])
        recipe = recipe.changed(priors=priors)
    return Specification(structure, recipe, SourceTable(as_table(data), structure.table))


def as_specification(source: ModelLike) -> Specification:
    """Return the specification of a model, or of a fit's model."""
    if not hasattr(type(source), "__specification__"):
        raise InputError(f"Expected a model or a fit, not {type(source).__name__}.")
    return source.__specification__()
