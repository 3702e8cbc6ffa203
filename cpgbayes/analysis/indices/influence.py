"""How much each term moves the yearly catch rate (Bentley et al. 2012).

A term's effect on a record is measured on the log of the expected catch, with everything else at
its average. Under one log link that is the term's part of the linear predictor; it is also
defined where a term sits in two predictors, or under another link.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import covariates, groupings, is_factor
from cpgbayes.analysis.indices.followers import find_followers
from cpgbayes.analysis.prediction.delta_method import predictors_at
from cpgbayes.analysis.prediction.draws import generator, some_states
from cpgbayes.analysis.records import level_codes
from cpgbayes.description import Rows, Structure
from cpgbayes.description.added import AddedTerm
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import Result, describe_draws
from cpgbayes.streams import Stream

_BINS = 12
_MOST_LEVELS = 2000
_DRAWS = 2000
_UNIT_EFFORT = Rows((), (), np.zeros(1))


@dataclass(frozen=True)
class Term:
    """A term's table columns, those of them that are labels, and its places in a state by slot.

    `added` is the term itself if it was added in PyMC, and so is no product with a design.
    """

    variables: tuple[str, ...]
    labels: frozenset[str]
    places: dict[int, np.ndarray]
    added: AddedTerm | None = None


def terms_of(structure: Structure) -> dict[str, Term]:
    """Return the fixed and random terms; one that is in several predictors appears once."""
    terms: dict[str, Term] = {}

    def add(name: str, variables: tuple, groups: tuple, slot: int, places: np.ndarray) -> None:
        labels = frozenset(x for x in variables if x in groups or is_factor(structure, x))
        own = terms.setdefault(name, Term(variables, labels, {})).places
        own[slot] = np.r_[own.get(slot, places[:0]), places]

    # A smooth's straight line, and its curves for all levels of a factor, count as one term.
    wholes = {x.unpenalised.text: x.whole_label for x in structure.terms if x.unpenalised}
    for slot, predictor in enumerate(structure.predictors):
        for name, fixed in predictor.design.terms.items() if predictor.design else ():
            places = predictor.columns.start + fixed.columns
            add(wholes.get(name, name), fixed.variables, (), slot, places)
    for term in structure.terms:
        variables = tuple(dict.fromkeys(term.variables + term.slope_variables))
        places, groups = np.arange(term.effects.start, term.effects.stop), term.variables
        add(term.whole_label, variables, groups if term.is_exchangeable else (), term.slot, places)
    if (added := structure.added) is not None:
        labels = frozenset(name for name in added.columns if is_factor(structure, name))
        indices = np.arange(structure.size)[added.indices]
        terms["extra"] = Term(added.columns, labels, dict.fromkeys(added.slots, indices), added)
    return terms


class Influence:
    """The terms of a fit, seen from the levels of the column `by`."""

    def __init__(self, structure: Structure, result: Result, by: str) -> None:
        self.structure, self.result = structure, result
        self.codes, self.levels = level_codes(structure, by)
        rows = structure.training
        # A level with only zeros has an effect of minus infinity, which would swamp every mean.
        runs = [
            result.gaussian.unbounded(matrix / predictor.unit)[1]
            if result.gaussian is not None and predictor.design is not None
            else np.zeros(len(rows))
            for matrix, predictor in zip(rows.matrices, structure.predictors, strict=True)
        ]
        self.weights = structure.weights * ~((np.array(runs) < 0).any(0) & (runs[0] <= 0))
        if not self.weights.any():
            raise InputError("The expected catch has no bound in any row. Use fit('nuts').")
        steady = [structure.weights * ((run == 0) | (run != 0).all()) for run in runs]
        self.shares = [weights / weights.sum() for weights in steady]
        linear = predictors_at(structure, rows, result.point)
        self.average = [share @ x for share, x in zip(self.shares, linear, strict=True)]
        # The kinds of record differ in their units, so their mix moves no catch rate.
        own = {by, structure.family.kind_column}
        # A trend or a regime is part of the index, and no term to standardise away.
        if by in covariates(structure) + groupings(structure) and len(self.levels) <= _MOST_LEVELS:
            followers, _ = find_followers(structure, by, [by])
            own |= {x.name for x in followers if x.sources == (by,)}
        self.terms = {
            name: term
            for name, term in terms_of(structure).items()
            if not set(term.variables) <= own and any(map(self._moves_mean, term.places))
        }

    def table(self) -> pd.DataFrame:
        """Return each term's influence by level, with the overall ones in ``attrs["overall"]``."""
        with np.errstate(invalid="ignore"):
            totals = np.bincount(self.codes, self.weights)
            delta = pd.DataFrame(
                {
                    name: np.bincount(self.codes, self.weights * self._centred(name)) / totals
                    for name in self.terms
                },
                self.levels,
                dtype=float,
            ).rename_axis(columns="term")
        overall = {name: float(np.expm1(delta[name].abs().mean())) for name in self.terms}
        words = (
            f"The factor by which each term moves the catch rate of each {self.levels.name}, which "
            "standardising takes out. Overall influence: "
            f"{listing((f'{name} {value:.1%}' for name, value in overall.items()), 50) or 'none'}."
        )
        if left_out := np.count_nonzero(self.weights == 0):
            words += f" Without the {left_out:,} rows whose expected catch runs to zero."
        return described(np.exp(delta), words, overall=overall)

    def find(self, term: str) -> str:
        """Return a term's name, given that, its text in the formula, or its only column."""
        if isinstance(term, str) and term not in self.terms:
            bare = term.replace(" ", "")
            for matches in (
                [name for name in self.terms if name.replace(" ", "") in (bare, bare[1:-1])],
                [name for name, item in self.terms.items() if ":".join(item.variables) == bare],
            ):
                if len(matches) == 1:
                    return matches[0]
        check_choice("term", term, self.terms)
        return term

    def parts(self, name: str, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return a term's centred effect on each of its levels, and their shares of the records.

        Numbers are put into classes. The shares have a row for each level of `by`.
        """
        term, count = self.terms[name], len(self.codes)
        codes, labels = self._classes(term)
        records = sparse.csr_array((self.weights, (codes, np.arange(count))), (len(labels), count))
        used = records.sum(axis=1) > 0
        records, labels = records[np.flatnonzero(used)], labels[used]
        sizes = records.sum(axis=1)
        averaging = sparse.diags_array(1 / sizes) @ records
        drawn = some_states(
            self.structure, self.result, _DRAWS, generator(self.result, stream=Stream.CHECKS)
        )
        effects = self._effects(term, np.vstack([self.result.point, drawn]), averaging)
        effects = np.exp(effects - (effects @ sizes / sizes.sum())[:, None])
        ends = describe_draws(effects[1:], level)
        coefficients = {"estimate": effects[0], "lower": ends["lower"], "upper": ends["upper"]}
        by_level = sparse.csr_array((np.ones(count), (np.arange(count), self.codes)))
        counts = pd.DataFrame((records @ by_level).toarray().T, self.levels, labels)
        return pd.DataFrame(coefficients, labels), counts.div(counts.sum(axis=1), axis=0)

    def _centred(self, name: str) -> np.ndarray:
        effects = self._effects(self.terms[name], self.result.point[None])[0]
        effects = np.where(self.weights > 0, effects, 0.0)
        if not np.isfinite(effects).all():
            raise InputError(
                f"Influence is a ratio of expected catches, but {name} takes them to zero or "
                "below. Use the log link."
            )
        return effects - np.average(effects, weights=self.weights)

    def _effects(
        self, term: Term, states: np.ndarray, averaging: sparse.csr_array | None = None
    ) -> np.ndarray:
        """Return the log expected catch, shaped (states, rows), when only this term varies."""
        linear = [np.full((1, 1), value) for value in self.average]
        if term.added is not None:
            for slot, change in self._added_changes(term.added, states, averaging).items():
                linear[slot] = linear[slot] + change
            return self._log_mean(linear)
        for slot, places in term.places.items():
            matrix, values = self.structure.training.matrices[slot][:, places], states[:, places].T
            centre = self.shares[slot] @ matrix @ values
            matrix = matrix if averaging is None else averaging @ matrix
            linear[slot] = linear[slot] + (matrix @ values - centre).T
        return self._log_mean(linear)

    def _added_changes(
        self, added: AddedTerm, states: np.ndarray, averaging: sparse.csr_array | None
    ) -> dict[int, np.ndarray]:
        """Return, by slot, what a term from PyMC adds beyond its average; see `_effects`."""
        count = len(self.codes)
        averaging = sparse.eye_array(count, format="csr") if averaging is None else averaging
        changes = {slot: np.zeros((len(states), averaging.shape[0])) for slot in added.slots}
        for chosen, _ in self.structure.training.chunks(len(states)):
            for slot, values in added.at(np.arange(count)[chosen], states).items():
                centre = values @ self.shares[slot][chosen]
                changes[slot] += (averaging[:, chosen] @ values.T).T - centre[:, None]
        return changes

    def _log_mean(self, linear: list[np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            inputs = np.broadcast_arrays(*self.structure.apply_link(_UNIT_EFFORT, linear))
            return np.log(self.structure.family.abundance().function(inputs))

    def _moves_mean(self, slot: int) -> bool:
        linear = [np.full(2, value) for value in self.average]
        linear[slot] = linear[slot] + np.array([0, -self.structure.predictors[slot].unit])
        return slot == 0 or bool(np.ptp(self._log_mean(linear)) > 1e-12)

    def _classes(self, term: Term) -> tuple[np.ndarray, pd.Index]:
        """Return the level of each row; several numbers are cut more coarsely than one."""
        bins = _BINS if len(term.variables) == 1 else 4
        parts = [self._cut(name, name in term.labels, bins) for name in term.variables]
        cells, codes = np.unique([codes for codes, _ in parts], axis=1, return_inverse=True)
        labels = [
            ":".join(names[code] for code, (_, names) in zip(cell, parts, strict=True))
            for cell in cells.T
        ]
        return codes.ravel(), pd.Index(labels, name=":".join(term.variables))

    def _cut(self, name: str, is_label: bool, bins: int) -> tuple[np.ndarray, list[str]]:
        codes, levels = level_codes(self.structure, name)
        if is_label or len(levels) <= bins:
            return codes, [level_label(value) for value in levels.tolist()]
        values = numeric_column(self.structure.table, name)
        low, high = np.quantile(values, [0.01, 0.99])
        inner = np.linspace(low, high, bins + 1)[1:-1]
        edges = np.r_[values.min(), inner, values.max()]
        names = [f"{a:.4g} to {b:.4g}" for a, b in pairwise(edges)]
        return np.searchsorted(inner, values), names
