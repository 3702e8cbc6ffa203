"""Whether a Poisson-Gamma model's summands are single animals (Foster & Bravington, 4.2)."""

from typing import Any

import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.errors import InputError, name_rows
from cpgbayes.factories import glmm, pgm
from cpgbayes.fit import Fit
from cpgbayes.formulas import numeric_column, select_rows
from cpgbayes.formulas.syntax import column_node
from cpgbayes.model import Model


def summand_check(
    formula: str,
    data: pd.DataFrame,
    count: str,
    summand: str = "~ 1",
    *,
    method: str = "mle",
    seed: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Set a Poisson-Gamma model of the weights beside models that also know the counts.

    If each summand is one animal, the model's two parts match a Poisson GLM of the counts and a
    gamma GLM of the weight given the count. Fewer and larger summands point to schools.

    Parameters
    ----------
    formula, data, summand
        As in `pgm`.
    count : str
        The column with the number of animals.
    method : {"mle", "map", "nuts"}
    seed : int, optional
    **options
        For `Model.fit`.

    Returns
    -------
    pandas.DataFrame
        The paper's Table 2, with standard errors where it prints variances: by part and
        coefficient, ``pgm``, ``pgm_se``, ``glm`` and ``glm_se``. As in the paper, the gamma GLM
        is unweighted, and builds any ``poly`` or ``scale`` on the positive rows alone.
    """
    columns = pgm(formula, data, summand).structure.table.columns
    table = select_rows(data, [*columns, count])
    model = pgm(formula, table, summand)
    counts, caught = numeric_column(table, count), model.structure.y > 0
    if (odd := (counts > 0) != caught).any():
        raise InputError(
            f"{count!r} and {model.structure.response!r} must be zero together, but are not in "
            f"{name_rows(table.index[odd])}. Correct or remove those rows."
        )
    name, (number, size) = column_node(count).text, _right_sides(model)
    weight = f"{model.structure.response} {size} + offset(log({name}))"
    whole = _coefficients(model.fit(method, seed, **options))
    rivals = {
        "number": ("", glmm(f"{name} {number}", table, "poisson")),
        "size": ("summand_", glmm(weight, table[caught], "gamma")),
    }
    parts = {}
    for part, (prefix, rival) in rivals.items():
        known = _coefficients(rival.fit(method, seed, **options))
        own = whole.reindex(prefix + known.index).set_axis(known.index)
        parts[part] = pd.concat([own, known], axis=1).set_axis(
            ["pgm", "pgm_se", "glm", "glm_se"], axis=1
        )
    words = "If the summands are single animals, pgm and glm estimate the same things."
    return described(pd.concat(parts, names=["part"]), words)


def _right_sides(model: Model) -> list[str]:
    formulas = [design.formula for design in model.structure.designs]
    return [formula.with_terms(formula.terms, response=False).text for formula in formulas]


def _coefficients(fit: Fit) -> pd.DataFrame:
    names = [fit.structure.names[place] for place in fit.structure.with_role("coefficient")]
    return fit.summary().loc[names, ["estimate", "se"]]
