"""The public `Model`: a description of the data, waiting to be fitted."""

import inspect
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

import cpgbayes
from cpgbayes.analysis.checks import predictive
from cpgbayes.analysis.checks.classes import column_classes
from cpgbayes.analysis.describe import describe_model, prior_table
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.analysis.records import record_rows
from cpgbayes.description import Structure
from cpgbayes.description.prior_draws import draw_prior
from cpgbayes.description.regressions import REGRESSIONS
from cpgbayes.errors import InputError, check_choice, check_count, check_seed, warn
from cpgbayes.families.tweedie import TweedieFamily
from cpgbayes.fit import Fit
from cpgbayes.formulas.columns import (
    SourceTable,
    align_rows,
    as_table,
    find_column,
    get_column,
    plain_column,
)
from cpgbayes.formulas.syntax import column_node
from cpgbayes.inference.laplace.estimate import fit_map, fit_mle
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import MarginalLikelihood
from cpgbayes.inference.nuts.posterior import Posterior, fit_nuts
from cpgbayes.inference.nuts.sampler import Density
from cpgbayes.inference.pql import fit_pql
from cpgbayes.inference.result import LEVEL, Result
from cpgbayes.priors import Prior
from cpgbayes.terms.field import MESH
from cpgbayes.threads import single_blas_thread
from cpgbayes.versions import versions

if TYPE_CHECKING:
    import pymc as pm

# Factory -> its arguments that hold the formulas for the mean, in the order of the slots.
FACTORIES: dict[str, tuple[str, ...]] = {
    "glmm": ("formula",),
    "pgm": ("formula", "summand"),
    "delta": ("formula", "presence"),
    "rlol": (),
    "rdlol": (),
}


@dataclass(frozen=True)
class Recipe:
    """The call that made a model, less its table.

    `arguments` hold only what JSON can, apart from ``priors``, ``functions`` and ``mesh``.
    """

    factory: str
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def build(self, data: pd.DataFrame, **changes: Any) -> "Model":
        """Call the factory on a table."""
        check_choice("model", self.factory, FACTORIES)
        factory = getattr(cpgbayes, self.factory)
        arguments = {**self.arguments, **changes}
        for name in arguments:
            check_choice(f"argument of {self.factory}", name, inspect.signature(factory).parameters)
        return factory(data=data, **arguments)

    def restore(self, data: pd.DataFrame, learnt: Mapping[str, Any] | None = None) -> "Model":
        """Make the model from all its arguments, with any bases and mesh `learnt` before."""
        if self.factory not in REGRESSIONS:
            return self.build(data)
        return Model(REGRESSIONS[self.factory](data, **self.arguments, learnt=learnt), self, data)


class Model:
    """A model and its data; make one with `glmm`, `pgm`, `delta`, `rlol` or `rdlol`.

    Printing it shows the formulas, the data's size and every prior.
    """

    _fit_class: ClassVar[type[Fit]] = Fit

    _source: SourceTable | None = None

    def __init__(self, structure: Structure, recipe: Recipe, data: Any = None) -> None:
        self.structure = structure
        self.recipe = recipe
        if data is not None:
            self._source = SourceTable(as_table(data), structure.table)

    def __getstate__(self) -> dict[str, Any]:
        # Like a saved fit, a pickle holds only the rows and columns in use.
        return {name: value for name, value in vars(self).items() if name != "_source"}

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns in use."""
        return self.structure.table.copy()

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each free parameter, in the form that ``priors=`` takes."""
        return prior_table(self.structure)

    def fit(self, method: str = "nuts", seed: int | None = None, **options: Any) -> Fit:
        """Fit the model.

        Parameters
        ----------
        method : {"nuts", "mle", "map", "pql", "mcem"}
            ``"mle"`` maximises the likelihood with the random effects integrated out, ``"map"``
            does so with the priors, and ``"nuts"`` samples the full posterior. ``"pql"`` is for
            Tweedie models and ``"mcem"`` for RLOL and RDLOL.
        seed : int, optional
            Makes the fit, and whatever is drawn from it, repeatable.
        **options
            For ``"mle"``: ``reml``. For ``"nuts"``: ``draws``, ``tune``, ``chains``, ``cores``,
            ``target_accept`` and ``progressbar``.

        Returns
        -------
        Fit

        Warns
        -----
        FitWarning
            For each grave finding of `Fit.check`, apart from its predictive check, which is made
            only when asked for.
        """
        seed = check_seed(seed)
        if "seed" in self._check_options(method, options):
            options["seed"] = seed
        started = time.perf_counter()
        with single_blas_thread():
            result = self._methods()[method](self.structure, **options)
        seconds = time.perf_counter() - started
        info = {**result.info, "seed": seed, "seconds": seconds, "versions": versions()}
        fit = self._fit_class(self, replace(result, info=info))
        for finding in result.findings:
            if finding.severity == "warning":
                warn(str(finding))
        return fit

    def _check_options(self, method: str, options: Mapping[str, Any]) -> list[str]:
        """Refuse an unknown method or option; return the names that the method takes."""
        methods = self._methods()
        check_choice("method for this model", method, methods)
        accepted = list(inspect.signature(methods[method]).parameters)[1:]
        for name in options:
            check_choice(
                f"option of the {method!r} method", name, [x for x in accepted if x != "seed"]
            )
        return accepted

    def _fit_quietly(self, method: str, seed: int, options: Mapping[str, Any]) -> Fit:
        """Fit as one task among many: on one core, with no progress bar."""
        quiet = {"progressbar": False, "cores": 1} if method == "nuts" else {}
        return self.fit(method, seed, **{**quiet, **options})

    def _methods(self) -> dict[str, Callable[..., Result]]:
        """Return the fitting methods by name; each takes a structure, then its options."""
        methods: dict[str, Callable[..., Result]] = {
            "mle": fit_mle,
            "map": fit_map,
            "nuts": fit_nuts,
        }
        if isinstance(self.structure.family, TweedieFamily):
            methods["pql"] = fit_pql
        return methods

    def _density(self, seed: int) -> Density:
        """Return the posterior density in the coordinates that the sampler uses."""
        return Posterior(self.structure)

    def _marginal(self, reml: bool = False) -> MarginalLikelihood:
        """Return the likelihood with the random effects integrated out."""
        return Marginal(self.structure, reml)

    def update(self, data: pd.DataFrame | None = None, **arguments: Any) -> "Model":
        """Return the model with another table, or with some of its factory's arguments changed.

        Without `data` it keeps the rows in use, and may read any column of the first table. A
        loaded fit has only the columns that it used.

        Examples
        --------
        >>> model.update(fixed={"p": 1.3})  # doctest: +SKIP
        """
        return self.recipe.build(self._whole_table() if data is None else data, **arguments)

    def _on_rows(self, kept: np.ndarray) -> "Model":
        """Return the model for some of its rows. It keeps its mesh, so that it reaches them all."""
        meshes = {
            slot: {MESH: own[MESH]} for slot, own in self.structure.learnt().items() if MESH in own
        }
        return self.recipe.restore(self.structure.table[kept], meshes)

    def _whole_table(self) -> pd.DataFrame:
        """Return the rows in use, with every column that the model was given."""
        table = self.structure.table
        return table if self._source is None else self._source.widen(table)

    def _has_column(self, name: str) -> bool:
        return name in self.structure.table or bool(self._source and name in self._source.names)

    def _column(self, by: str | pd.Series) -> pd.Series:
        """Return a value for each row in use: any column of the table, or a Series by label."""
        table = self.structure.table
        if isinstance(by, pd.Series):
            return plain_column(align_rows(by, table, "`by`"))
        if not isinstance(by, str):
            raise InputError(f"`by` must name a column or be a Series, not {type(by).__name__}.")
        try:
            return find_column(table if by in table else self._whole_table(), by)
        except InputError as error:
            if self._source and self._source.names:
                raise
            raise InputError(f"{error} A saved fit keeps only the columns that it used.") from None

    def _structure_with(self, by: str) -> Structure:
        """Return the structure, with the column `by` in its table even if no formula reads it."""
        table = self.structure.table
        if not isinstance(by, str) or by in table:
            return self.structure
        table = table.assign(**{by: self._column(by).array})
        get_column(table, by)
        return replace(self.structure, table=table)

    def with_response(self, y: np.ndarray | pd.Series) -> "Model":
        """Return the same model, priors included, for other responses such as simulated ones.

        A Series is matched to the rows by label, and an array by position.
        """
        old = self.structure
        y = np.array(align_rows(y, old.table, "The new response"), dtype=float)
        if y.shape != old.y.shape or not np.isfinite(y).all():
            raise InputError(f"The new response must be {len(old.y):,} finite numbers, one a row.")
        reasons = [reason for bad, reason in old.family.invalid(y) if bad.any()]
        if reason := reasons[0] if reasons else old.family.degenerate(y):
            raise InputError(f"The new response is {reason}.")
        formula = old.designs[0].formula
        assert formula.left is not None
        response = {formula.left.label: y}
        if formula.left.kind != "column":
            right = formula.with_terms(formula.terms, response=False).text
            text = f"{column_node(formula.left.label).text} {right}"
            return self.update(
                self._whole_table().assign(**response), formula=text, priors=self.priors
            )
        recipe = replace(self.recipe, arguments={**self.recipe.arguments, "priors": self.priors})
        model = type(self)(replace(old, y=y, table=old.table.assign(**response)), recipe)
        model._source = self._source
        return model

    def simulate(self, n: int = 1, seed: int | None = None) -> np.ndarray:
        """Draw responses from the prior predictive distribution, shaped (n, rows)."""
        rng = np.random.default_rng(check_seed(seed))
        states = draw_prior(self.structure, check_count("n", n), rng)
        return simulate(self.structure, self.structure.training, states, rng)

    def predictive_check(
        self,
        by: str | pd.Series | None = None,
        n: int = 500,
        seed: int | None = None,
        *,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Set the data against replicates from the priors; see `Fit.predictive_check`."""
        simulated = self._replicates(n, np.random.default_rng(check_seed(seed)))
        classes = None if by is None else column_classes(self.structure, self._column(by))
        source = "from the priors"
        return predictive.predictive_check(self.structure, simulated, classes, level, source)

    def _replicates(self, n: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        states = draw_prior(self.structure, check_count("n", n, 20), rng)
        rows = self.structure.training[record_rows(self.structure)]
        return predictive.replicates(self.structure, rows, lambda chosen: states[chosen], n, rng)

    def to_pymc(self, *, centered: bool = False) -> "pm.Model":
        """Return an ordinary PyMC model with the same posterior, to read or extend.

        Parameters
        ----------
        centered : bool, default False
            Sample the random effects themselves, not their standardised values.
        """
        from cpgbayes.bridge.pymc_model import build_pymc_model

        return build_pymc_model(self.structure, centered)

    def __repr__(self) -> str:
        return describe_model(self.structure, self.recipe.arguments)


def as_model(source: Model | Fit) -> Model:
    """Return the model, or the model of a fit."""
    if not isinstance(source, Model | Fit):
        raise InputError(f"Expected a model or a fit, not {type(source).__name__}.")
    return source.model if isinstance(source, Fit) else source
