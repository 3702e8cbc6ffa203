"""The command's compositions: what can be checked before a fit, and their Stock Synthesis rows."""

from pathlib import Path

import pandas as pd

from cpgbayes.analysis.indices.composition import composition_options, plan_composition
from cpgbayes.cli.plan import Plan
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_count
from cpgbayes.findings import held_findings, warn, warning
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL
from cpgbayes.reporting.fitted_analysis import FittedAnalysis, GivenKeywords, without_relative
from cpgbayes.tables import atomic_path, write_csv
from cpgbayes.workflow.assessment import check_month
from cpgbayes.workflow.assessment_compositions import lay_out, stock_synthesis_composition

FILE_STEM = "stock_synthesis_composition"


def check_composition(structure: Structure, plan: Plan, index_options: GivenKeywords) -> None:
    """Try the composition's options without a fit, so that a slip costs none."""
    request = plan.composition
    of_rows = request.row_options()
    if request.category is None:
        if of_rows:
            raise InputError(
                f"The option {min(of_rows)!r} is for a composition: add --composition."
            )
        return
    if plan.index.by is None:
        raise InputError("A composition is given for each year: add --index year.")
    options = composition_options(plan.index.by, request.category, without_relative(index_options))
    cells = plan_composition(structure, options).cells
    if not plan.index.wants_rows:
        if of_rows:
            raise InputError(f"The option {min(of_rows)!r} is for Stock Synthesis: add --fleet N.")
        return
    check_count("fleet", 1 if plan.index.fleet is None else plan.index.fleet)
    check_month(7 if plan.index.month is None else plan.index.month)
    others = [name for name in cells.labels.names if name not in options.columns]
    with held_findings():  # they come again when the rows are written
        lay_out(cells.labels.droplevel(others).unique(), **of_rows)


def write_composition_rows(analysis: FittedAnalysis, plan: Plan, folder: Path) -> None:
    """Write the rows as CSV, and as Stock Synthesis reads them, under comments with their bins."""
    given = plan.index.row_options() | plan.composition.row_options()
    try:
        rows = stock_synthesis_composition(analysis.compositions[0].table(LEVEL), **given)
    except InputError as error:
        message = f"There are no Stock Synthesis rows of the composition. {error}"
        warn(warning("output-missing", message, output=FILE_STEM))
        return
    write_csv(rows, folder / f"{FILE_STEM}.csv", index=False)
    with atomic_path(folder / f"{FILE_STEM}.txt") as temporary:
        temporary.write_text(_as_text(rows), "ascii")


def _as_text(rows: pd.DataFrame) -> str:
    edges = rows.attrs["bins"]
    lines = [
        f"# The data file must have these {len(edges)} {rows.attrs['kind']} bins: "
        + " ".join(map(level_label, edges)),
        f"#_{' '.join(rows.columns)}",
        rows.to_string(index=False, header=False),
    ]
    return "\n".join(lines) + "\n"
