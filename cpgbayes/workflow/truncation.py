"""Table 1 of Kehler & Myers: one slope, with the zeros believed and with them set aside."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from cpgbayes.analysis.estimates.corrected_slopes import slope_columns
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice
from cpgbayes.factories import glmm
from cpgbayes.findings import held_findings, note, warn
from cpgbayes.fit import Fit
from cpgbayes.model import Model

_DISTRIBUTIONS = {"poisson": "Poisson", "negbinomial": "Negative binomial"}
_OF_SLOPE = ["estimate", "se", "lower", "upper"]


def truncation_table(
    formula: str,
    data: pd.DataFrame,
    slope: str,
    *,
    method: str = "mle",
    seed: int | None = None,
    frequency: str | None = None,
    functions: Mapping[str, Callable] | None = None,
    **options: object,
) -> pd.DataFrame:
    """Estimate one slope in the eight ways of Table 1 of Kehler & Myers.

    For the Poisson and then the negative binomial, the rows are ``zeros assumed`` (every row, with
    its zeros believed), ``truncated GLM`` (the positive rows, on the link log(mu_t - 1)),
    ``corrected`` (that slope carried to the untruncated mean) and ``truncated ML`` (the positive
    rows, with a log link on the untruncated mean). All but ``truncated GLM`` estimate the same
    quantity. If the first differs from the last, suspect the zeros.

    Parameters
    ----------
    formula : str
        As in `glmm`; it may hold offsets and random terms.
    data : pandas.DataFrame
        Every set, with a count of 0 where nothing was recorded. Without zeros, the
        ``zeros assumed`` rows are NaN.
    slope : str
        The coefficient to report, such as ``"year"``.
    method : {"mle", "map", "nuts"}
    seed : int, optional
    frequency, functions
        As in `glmm`.
    **options
        For `Model.fit`.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``se``, ``lower``, ``upper``, the size ``alpha`` and ``converged``, by
        ``distribution`` and ``fit``.

    Warns
    -----
    FitWarning
        For each doubtful fit, by name.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> sets = cpg.datasets.logbook(sets=600)
    >>> table = cpg.truncation_table("count ~ year + offset(log(hooks))", sets, "year")
    >>> table.loc["Poisson"].index.tolist()
    ['zeros assumed', 'truncated GLM', 'corrected', 'truncated ML']
    """

    def describe(table: pd.DataFrame, family: str, link: str = "log") -> Model:
        return glmm(formula, table, family, link, frequency=frequency, functions=functions)

    whole = describe(data, "poisson").structure
    check_choice("slope", slope, [whole.names[index] for index in slope_columns(whole)])
    caught = whole.y > 0
    positive = whole.table[caught]
    with _named("In the positive rows"):
        _check_same_meaning(slope, whole, describe(positive, "truncated_poisson").structure)
    if caught.all():
        message = f"{whole.response!r} has no zeros, so the 'zeros assumed' rows are left empty."
        advice = "To fill them, add the sets with no record, with a count of 0."
        warn(note("no-zeros-to-compare", message, advice, response=whole.response))

    def fit(name: str, table: pd.DataFrame, family: str, link: str = "log") -> Fit:
        # What there is to say about these rows has been said above.
        with held_findings():
            model = describe(table, family, link)
        with _named(name):
            return model.fit(method, seed, **options)

    def row(fitted: Fit, table: pd.DataFrame) -> list[float]:
        size = fitted.summary()["estimate"].get("alpha", np.nan)
        return [*table.loc[slope, _OF_SLOPE], size, fitted.converged]

    rows: dict[tuple[str, str], list[float]] = {}
    for family, label in _DISTRIBUTIONS.items():
        rows[label, "zeros assumed"] = [np.nan] * 5 + [False]
        if not caught.all():
            plain = fit(f"{label}, zeros assumed", whole.table, family)
            rows[label, "zeros assumed"] = row(plain, plain.summary())
        glm = fit(f"{label}, truncated GLM", positive, f"truncated_{family}", "excess")
        rows[label, "truncated GLM"] = row(glm, glm.summary())
        rows[label, "corrected"] = row(glm, glm.corrected_slopes())
        direct = fit(f"{label}, truncated ML", positive, f"truncated_{family}")
        rows[label, "truncated ML"] = row(direct, direct.summary())
    index = pd.MultiIndex.from_tuples(rows, names=["distribution", "fit"])
    return pd.DataFrame(list(rows.values()), index, [*_OF_SLOPE, "alpha", "converged"])


@contextmanager
def _named(name: str) -> Iterator[None]:
    """Say which part of the table each `FitWarning` or `InputError` comes from."""
    try:
        with held_findings() as findings:
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    for finding in findings:
        warn(finding.prefixed(f"{name}: "))


def _check_same_meaning(slope: str, whole: Structure, positive: Structure) -> None:
    """Refuse a coefficient whose column is coded otherwise once the zeros are gone."""
    old = whole.designs[0]
    new = positive.designs[0]
    if slope in new.names:
        # Regress the old columns on the new: the slope must draw on its own old column alone.
        weighted = new.training.fixed.T * positive.weights
        cross_products = (weighted @ old.training.fixed[np.flatnonzero(whole.y > 0)]).toarray()
        # The new columns are scaled to unit length, so that their units do not matter.
        lengths = np.sqrt(np.diag(new.gram))
        correlations = new.gram / np.outer(lengths, lengths)
        row = new.names.index(slope)
        coefficients = np.linalg.solve(correlations, cross_products / lengths[:, None])[row]
        expected = np.zeros(len(coefficients))
        expected[old.names.index(slope)] = lengths[row]
        if (np.abs(coefficients - expected) < 1e-5 * np.sqrt(np.diag(old.gram))).all():
            return
    raise InputError(
        f"{slope!r} does not mean what it does in all the rows, so the fits cannot be compared. "
        "scale(), poly() and bs() depend on the rows, and a level may have no catch. Compute such "
        "columns beforehand, or remove that level."
    )
