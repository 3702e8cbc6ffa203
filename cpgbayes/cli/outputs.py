"""The tables of one analysis, as files and in the terminal."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from cpgbayes.analysis.describe import name_labels, plain_labels
from cpgbayes.analysis.indices.relative import is_absolute
from cpgbayes.analysis.space import fields_of
from cpgbayes.cli.compositions import write_composition_rows
from cpgbayes.cli.plan import IndexRequest, Plan
from cpgbayes.cli.terminal import say, say_finding, show
from cpgbayes.errors import InputError
from cpgbayes.findings import held_findings, warn, warning
from cpgbayes.inference.result import LEVEL
from cpgbayes.reporting.fitted_analysis import FittedAnalysis
from cpgbayes.reporting.statements import chances_by_stratum, statements
from cpgbayes.tables import atomic_path, write_csv
from cpgbayes.workflow.assessment import stock_synthesis

# By the name of each one's file, less ".csv".
type Tables = dict[str, pd.DataFrame]

COLUMNS_OF_DRAWS = ("chain", "draw", "absolute", "relative", "method")


def write_tables(analysis: FittedAnalysis, plan: Plan, folder: Path) -> Tables:
    """Write every file but the fits and the report, and return the tables."""
    tables = _main_tables(analysis) | _check_tables(analysis)
    if analysis.is_nonnegative:
        tables["index_covariance"] = _log_covariance(analysis)
    if analysis.compositions:
        covariance = analysis.compositions[0].covariance()
        tables["composition_covariance"] = covariance.set_axis(
            plain_labels(covariance.columns), axis=1
        )
    if plan.index.draws:
        tables["index_draws"] = _index_draws(analysis)
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    if plan.index.wants_rows:
        _write_stock_synthesis(analysis, plan.index, folder)
        if analysis.compositions:
            write_composition_rows(analysis, plan, folder)
    if fields := fields_of(analysis.main.structure):
        fields[0].space.mesh.save(folder / "fitted_mesh.json")
    return tables


def print_results(analysis: FittedAnalysis, tables: Mapping[str, pd.DataFrame]) -> None:
    """Print the chief tables, and then the verdict."""
    label = analysis.main.label
    show(f"Parameters: {label}", analysis.main.summary())
    if analysis.by is not None:
        others_errors = [f"{fit.method}_se" for fit in analysis.fits[1:]]
        show(f"Index: {label}", analysis.index.drop(columns=others_errors))
    if analysis.compositions:
        show(f"Composition: {label}", analysis.composition.loc[:, :"sample_size"])
    if "strata" in tables:
        show(f"Biomass: {label}", tables["strata"].loc["biomass"].drop(columns="method"))
    if "total" in tables:
        show("Total", tables["total"].drop(columns="method"))
    if analysis.design_index is not None:
        show("Design-based index", analysis.design_index)
    if analysis.retrospective is not None:
        show(f"Retrospective: {analysis.quickest.label}", analysis.retrospective.peels)
    if analysis.mesh_sensitivity is not None:
        show(f"Other meshes: {analysis.quickest.label}", analysis.mesh_sensitivity.summary)

    say("\nVerdict", "bold")
    for sentence in statements(analysis):
        say(sentence)
    if (chances := chances_by_stratum(analysis)) is not None:
        show("The chance that the stock is low", chances)
    if analysis.comparison is not None:
        say(analysis.comparison.attrs["description"])
    for finding in analysis.findings:
        say_finding(finding)
    if all(fit.converged for fit in analysis.fits):
        say("Every fit converged.")


def _main_tables(analysis: FittedAnalysis) -> Tables:
    """Return the results of the fit that leads, each with a column that names its method."""
    fit = analysis.main
    tables = {"summary": analysis.summary}
    if analysis.by is not None:
        tables["index"] = analysis.index
    if analysis.compositions:
        tables["composition"] = analysis.composition
    tables |= analysis.distribution
    if analysis.surface is not None:
        tables["cell_density"] = analysis.surface.table()
    if fit.structure.terms:
        tables["random_effects"] = fit.random_effects()
    tables |= fit.answers.further_tables(analysis.areas)
    return {name: table.assign(method=fit.method) for name, table in tables.items()}


def _check_tables(analysis: FittedAnalysis) -> Tables:
    """Return what the fit was set against: other methods, the design, peels and other meshes."""
    tables = {}
    method = analysis.quickest.method
    if analysis.comparison is not None:
        tables["comparison"] = analysis.comparison
    if analysis.design_index is not None:
        tables["design_index"] = analysis.design_index
    if (peeled := analysis.retrospective) is not None:
        rho = peeled.rho
        if isinstance(rho, pd.Series):  # there is one for each stratum
            rho = rho[peeled.peels.index.get_level_values(0)].to_numpy()
        tables["retrospective"] = peeled.peels.assign(mohns_rho=rho, method=method)
        tables["retrospective_index"] = peeled.index.assign(method=method)
    if analysis.mesh_sensitivity is not None:
        tables["mesh_sensitivity"] = analysis.mesh_sensitivity.index.assign(method=method)
    return tables


def _log_covariance(analysis: FittedAnalysis) -> pd.DataFrame:
    # Rescaling makes the covariance singular, so this is of the index before it.
    covariance = analysis.absolute_index.covariance(log=True)
    if covariance.columns.nlevels > 1:
        covariance.columns = plain_labels(covariance.columns)
    return covariance


def _index_draws(analysis: FittedAnalysis) -> pd.DataFrame:
    """Return a row for each draw of each value of the index, before and after any rescaling."""
    fit = analysis.main
    by = analysis.by
    options = analysis.options
    if by is None:  # the strata of RLOL or RDLOL serve as the index, and areas are for the total
        by = str(fit.structure.stratum_column)
        options = {}
    with held_findings():  # the verdict has the index's
        absolute = {name: value for name, value in options.items() if name != "relative"}
        table = fit.index_draws(by, **absolute).to_dataframe("absolute")
        if not is_absolute(options.get("relative")):
            table["relative"] = fit.index_draws(by, **options).to_numpy().ravel()

    is_missing = table.isna().any(axis=1)
    if is_missing.any():
        labels = table.index[is_missing].droplevel(["chain", "draw"]).unique()
        message = (
            f"index_draws.csv has empty cells for {name_labels(labels)}, since the likelihood sets "
            "no bound on the index there."
        )
        advice = "A posterior has draws of every value: use --method mle,nuts."
        warn(warning("draws-missing", message, advice, levels=plain_labels(labels)))
    return table.assign(method=fit.method)


def _write_stock_synthesis(analysis: FittedAnalysis, request: IndexRequest, folder: Path) -> None:
    """Write the rows as CSV, and as Stock Synthesis reads them: with spaces, under a comment."""
    try:
        rows = stock_synthesis(_without_zeros(analysis), **request.row_options())
    except InputError as error:
        message = f"There are no Stock Synthesis rows. {error}"
        warn(warning("output-missing", message, output="stock_synthesis"))
        return
    write_csv(rows, folder / "stock_synthesis.csv", index=False)
    lines = rows.to_string(index=False, header=False)
    with atomic_path(folder / "stock_synthesis.txt") as temporary:
        temporary.write_text(f"#_{' '.join(rows.columns)}\n{lines}\n", "ascii")


def _without_zeros(analysis: FittedAnalysis) -> pd.DataFrame:
    """Return the unscaled index, without the levels at which a likelihood fit makes it 0."""
    index = analysis.absolute_index
    _, runaway_sign = index.unbounded()
    is_zero = index.empty & (runaway_sign < 0)
    if is_zero.any():
        message = (
            f"The Stock Synthesis rows omit {index.name(is_zero)}, since a lognormal index cannot "
            "be 0. The assessment will not see that the stock was low then."
        )
        advice = "A posterior gives a small positive value there: use --method mle,nuts."
        levels = plain_labels(index.labels[is_zero])
        warn(warning("zero-years-omitted", message, advice, levels=levels))
    return index.table(LEVEL)[~is_zero]
