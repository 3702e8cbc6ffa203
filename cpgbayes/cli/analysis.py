"""One analysis: fit, save, write the tables and the report, and say what was found."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.comparison.mesh_sensitivity import choose_meshes, mesh_sensitivity
from cpgbayes.analysis.comparison.retrospective import check_peels, retrospective
from cpgbayes.analysis.describe import model_facts, plain_labels
from cpgbayes.analysis.fitted import as_fitted
from cpgbayes.analysis.indices.design_beside import design_beside
from cpgbayes.analysis.indices.standardise import index_at
from cpgbayes.analysis.space import fields_of
from cpgbayes.analysis.specification import as_specification
from cpgbayes.cli import space
from cpgbayes.cli.folder import results_folder, results_in
from cpgbayes.cli.inputs import Keys, Setting, build_model, method_options
from cpgbayes.cli.terminal import plain_warnings, say, show
from cpgbayes.errors import InputError
from cpgbayes.findings import held_findings, warn
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import METHOD_NAMES, check_options, methods_for
from cpgbayes.inference.nuts.forecast import Forecast, forecasts_to
from cpgbayes.inference.result import LEVEL
from cpgbayes.model import Model
from cpgbayes.progress import is_watched
from cpgbayes.reporting.subject import Subject
from cpgbayes.tables import atomic_path, write_csv
from cpgbayes.workflow.assessment import stock_synthesis

_LONG_SECONDS = 180


class Analysis:
    """A model and its rivals, described and checked, and waiting to be fitted."""

    def __init__(self, setting: Setting, keys: Keys, rivals: dict[str, Keys]) -> None:
        plan, self.setting = setting.plan, setting
        with plain_warnings(setting.notes) as self.notes:
            models = [build_model(x, setting.table) for x in (keys, *rivals.values())]
            self.model, *rest = space.on_mesh(models, plan["mesh"], setting.mesh)
            self.rivals = dict(zip(rivals, rest, strict=True))
            self.methods = method_options(self.model, plan["fit"])
            self.by, self.design = plan["index"].get("by"), plan["index"].get("design", True)
            _try_index(self.model, plan["index"], setting.options)
            if isinstance(self.design, str):
                design_beside(as_specification(self.model), self.by, setting.options, self.design)
            if (peels := plan["checks"].get("retrospective")) and self.by is None:
                raise InputError("A retrospective needs the column of years: add --index year.")
            if peels:
                check_peels(self.model.structure, self.by, peels, setting.options)
            # True for the default meshes, or else their numbers of vertices.
            asked = plan["checks"].get("mesh_sensitivity", False)
            self.varies_mesh = asked is not False
            self.vertices = None if isinstance(asked, bool) else asked
            if self.varies_mesh and self.by is None:
                raise InputError("The mesh's effect is shown on an index: add --index year.")
            if self.varies_mesh:
                choose_meshes(self.model.structure, self.by, self.vertices, setting.options)

    def carry_out(self, out: Path, title: str | None) -> Subject:
        """Fit and save the models, write the tables and the report, and say what was found."""
        plan, model = self.setting.plan, self.model
        say(title or "cpgbayes", "bold")
        for heading, text in model_facts(model.structure, model.recipe.arguments).items():
            say(f"{heading}: {text}")
        say(f"Seed: {self.setting.seed}")
        with plain_warnings(self.notes) as notes, results_folder(out, self.setting.files) as folder:
            subject = self.subject = self._fit_all(folder)
            tables = _tables(subject, plan["index"])
            for name, frame in tables.items():
                write_csv(frame, folder / f"{name}.csv", index=name != "stock_synthesis")
            if "stock_synthesis" in tables:
                _write_for_assessment(tables["stock_synthesis"], folder / "stock_synthesis.txt")
            for term in fields_of(model.structure)[:1]:
                term.space.mesh.save(folder / "fitted_mesh.json")
            _describe(subject, tables)
            if not plan.get("no_report"):
                from cpgbayes.reporting.page import write_report

                say("\nWriting the report ...")
                write_report(subject, folder / "report.html", title, notes)
        say(f"Wrote to {out}: {', '.join(file.name for file in results_in(out))}")
        return subject

    def is_doubtful(self) -> bool:
        """Say whether a fit, a peel or a refit failed, or anything was found."""
        if self.varies_mesh and self.subject.mesh_sensitivity is None:
            return True
        asked, peeled = self.setting.plan["checks"].get("retrospective"), self.subject.retrospective
        return self.subject.is_doubtful or bool(asked and (peeled is None or peeled.failures))

    def _fit_all(self, folder: Path) -> Subject:
        plan, seed, options = self.setting.plan, self.setting.seed, self.setting.options
        fits = [
            as_fitted(_fit(self.model, name, seed, x, folder / f"{name}.nc"))
            for name, x in self.methods.items()
        ]
        others = {
            name: as_fitted(_fit(rival, "mle", seed, {}, folder / f"rival-{number}.nc", name))
            for number, (name, rival) in enumerate(self.rivals.items(), start=1)
        }
        subject = Subject(fits, self.by, options, others, self.setting.truth, self.design)
        if peels := plan["checks"].get("retrospective"):
            fit, workers = subject.quickest, plan["fit"].get("cores")
            say(f"Retrospective: {fit.label} ...")
            try:
                subject.retrospective = retrospective(
                    fit, self.by, peels, seed=seed, workers=workers, **options
                )
            except InputError as error:
                warn(str(error))
        if self.varies_mesh:
            self._vary_mesh(subject)
        return subject

    def _vary_mesh(self, subject: Subject) -> None:
        fit = subject.quickest
        say(f"Other meshes: {fit.label} ...")
        try:
            with held_findings():  # the verdict has its findings
                subject.mesh_sensitivity = mesh_sensitivity(
                    fit,
                    self.by,
                    vertices=self.vertices,
                    seed=self.setting.seed,
                    workers=self.setting.plan["fit"].get("cores"),
                    **self.setting.options,
                )
        except InputError as error:
            warn(str(error))


def _try_index(model: Model, index: dict[str, Any], options: dict[str, Any]) -> None:
    structure = model.structure
    if "by" in index:
        start = np.r_[structure.start, np.zeros(structure.size - len(structure.parameters))]
        index_at(structure, start, index["by"], options)
    elif unused := set(index) - ({"areas"} if structure.stratum_column else set()):
        raise InputError(f"The index option {min(unused)!r} needs a column: add --index year.")


def _fit(
    model: Model, method: str, seed: int, options: dict[str, Any], path: Path, name: str = ""
) -> Fit:
    label = f"{name}: " * bool(name) + METHOD_NAMES[method]
    say(f"{label} ...")
    has_bar = "progressbar" in check_options(model.structure, method, {})
    bar = {"progressbar": is_watched()} if has_bar else {}
    # The findings are printed at the end, where they will be seen.
    with held_findings(), forecasts_to(partial(_say_if_long, model)):
        fit = model.fit(method, seed, **options, **bar)
    fit.save(path)
    outcome = "converged" if fit.converged else "DID NOT CONVERGE"
    loglik = "" if fit.loglik is None else f"; log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}"
    say(f"  {outcome} in {fit.result.info['seconds']:.1f} s{loglik}")
    return fit


def _say_if_long(model: Model, forecast: Forecast) -> None:
    """Say how long NUTS will take, if that may be over a few minutes, and what is quicker."""
    if forecast.longest < _LONG_SECONDS:
        return
    expected, longest = (max(round(seconds / 60), 1) for seconds in forecast)
    text = f"  This should take about {expected:,} minute{'s' * (expected > 1)}"
    text += f", or up to {longest:,} if the chains need more draws." if longest > expected else "."
    if "ep" in methods_for(model.structure):
        text += " For nearly the same posterior far sooner, press Ctrl-C and use --method mle,ep."
    say(text, "yellow")


def _tables(subject: Subject, index: dict[str, Any]) -> dict[str, pd.DataFrame]:
    fit, tables = subject.main, {"summary": subject.summary}
    if subject.by is not None:
        tables["index"] = subject.index
    tables |= subject.distribution
    if subject.surface is not None:
        tables["cell_density"] = subject.surface.table()
    if fit.structure.terms:
        tables["random_effects"] = fit.random_effects()
    tables |= fit.answers.further_tables(subject.areas)
    tables = {name: table.assign(method=fit.method) for name, table in tables.items()}
    if subject.comparison is not None:
        tables["comparison"] = subject.comparison
    if subject.design_index is not None:
        tables["design_index"] = subject.design_index
    if (peeled := subject.retrospective) is not None:
        rho, method = peeled.rho, subject.quickest.method
        if isinstance(rho, pd.Series):
            rho = rho[peeled.peels.index.get_level_values(0)].to_numpy()
        tables["retrospective"] = peeled.peels.assign(mohns_rho=rho, method=method)
        tables["retrospective_index"] = peeled.index.assign(method=method)
    if (refits := subject.mesh_sensitivity) is not None:
        tables["mesh_sensitivity"] = refits.index.assign(method=subject.quickest.method)
    if subject.by is not None and (subject.index["lower"] >= 0).all():
        # Rescaling makes the covariance singular, so this is of the index before it.
        covariance = tables["index_covariance"] = subject.absolute.covariance(log=True)
        if covariance.columns.nlevels > 1:
            covariance.columns = plain_labels(covariance.columns)
    if "fleet" in index or "month" in index:
        try:
            given = {key: index[key] for key in ("fleet", "month") if key in index}
            tables["stock_synthesis"] = stock_synthesis(_exportable(subject), **given)
        except InputError as error:
            warn(f"There are no Stock Synthesis rows. {error}")
    return tables


def _exportable(subject: Subject) -> pd.DataFrame:
    """Return the unscaled index, without the levels at which a likelihood fit makes it 0."""
    index = subject.absolute
    if (zero := index.empty & (index.unbounded()[1] < 0)).any():
        warn(
            f"The Stock Synthesis rows omit {index.name(zero)}, since a lognormal index cannot be "
            "0. The assessment will not see that the stock was low then."
        )
    return index.table(LEVEL)[~zero]


def _write_for_assessment(rows: pd.DataFrame, path: Path) -> None:
    """Write the rows as Stock Synthesis reads them: spaces between, and # before a comment."""
    lines = rows.to_string(index=False, header=False)
    with atomic_path(path) as temporary:
        temporary.write_text(f"#_{' '.join(rows.columns)}\n{lines}\n", "ascii")


def _describe(subject: Subject, tables: dict[str, pd.DataFrame]) -> None:
    label = subject.main.label
    show(f"Parameters: {label}", subject.main.summary())
    if subject.by is not None:
        show(f"Index: {label}", subject.index.filter(regex=r"^(?!.*_se$)"))
    if "strata" in tables:
        show(f"Biomass: {label}", tables["strata"].loc["biomass"].drop(columns="method"))
    if "total" in tables:
        show("Total", tables["total"].drop(columns="method"))
    if subject.design_index is not None:
        show("Design-based index", subject.design_index)
    if subject.retrospective is not None:
        show(f"Retrospective: {subject.quickest.label}", subject.retrospective.peels)
    if subject.mesh_sensitivity is not None:
        show(f"Other meshes: {subject.quickest.label}", subject.mesh_sensitivity.summary)
    say("\nVerdict", "bold")
    for sentence in filter(None, (subject.change, subject.recovery)):
        say(sentence)
    if subject.comparison is not None:
        say(subject.comparison.attrs["description"])
    for finding in subject.findings:
        style = "yellow" * (finding.severity == "warning")
        say(f"{finding.severity.capitalize()}: {finding}", style)
    if all(fit.converged for fit in subject.fits):
        say("Every fit converged.")
