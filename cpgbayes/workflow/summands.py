"""Whether a Poisson-Gamma model's summands are single animals (Foster & Bravington, 4.2)."""

import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.errors import InputError, name_rows
from cpgbayes.factories import glmm, pgm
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
    **options: object,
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

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.schools(tows=150)
    >>> list(cpg.summand_check("weight_kg ~ depth", tows, "count"))
    ['pgm', 'pgm_se', 'glm', 'glm_se']
    """
    # All three models are of the rows that have both a weight and a count.
    columns = pgm(formula, data, summand).structure.table.columns
    table = select_rows(data, [*columns, count])
    model = pgm(formula, table, summand)
    response = model.structure.response
    is_caught = model.structure.y > 0
    disagrees = (numeric_column(table, count) > 0) != is_caught
    if disagrees.any():
        raise InputError(
            f"{count!r} and {response!r} must be zero together, but are not in "
            f"{name_rows(table.index[disagrees])}. Correct or remove those rows."
        )

    def coefficients(of: Model) -> pd.DataFrame:
        fit = of.fit(method, seed, **options)
        names = [fit.structure.names[index] for index in fit.structure.with_role("coefficient")]
        return fit.summary().loc[names, ["estimate", "se"]]

    count_term = column_node(count).text
    number_terms, size_terms = _right_sides(model)
    of_pgm = coefficients(model)
    number_model = glmm(f"{count_term} {number_terms}", table, "poisson")
    size_formula = f"{response} {size_terms} + offset(log({count_term}))"
    size_model = glmm(size_formula, table[is_caught], "gamma")
    parts = {
        "number": _side_by_side(of_pgm, coefficients(number_model), prefix=""),
        "size": _side_by_side(of_pgm, coefficients(size_model), prefix="summand_"),
    }
    description = "If the summands are single animals, pgm and glm estimate the same things."
    return described(pd.concat(parts, names=["part"]), description)


def _right_sides(model: Model) -> list[str]:
    formulas = [design.formula for design in model.structure.designs]
    return [formula.with_terms(formula.terms, response=False).text for formula in formulas]


def _side_by_side(of_pgm: pd.DataFrame, of_glm: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """Match coefficients by name; those of the Poisson-Gamma model have a `prefix`."""
    matching = of_pgm.reindex(prefix + of_glm.index).set_axis(of_glm.index)
    both = pd.concat([matching, of_glm], axis=1)
    return both.set_axis(["pgm", "pgm_se", "glm", "glm_se"], axis=1)
