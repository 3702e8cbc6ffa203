"""One analysis: check it, fit it, save it, and write its tables and its report."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from cpgbayes.analysis.comparison.mesh_sensitivity import choose_meshes, mesh_sensitivity
from cpgbayes.analysis.comparison.retrospective import check_peels, retrospective
from cpgbayes.analysis.describe import model_facts
from cpgbayes.analysis.indices.design_beside import design_beside
from cpgbayes.analysis.indices.standardise import index_at
from cpgbayes.analysis.specification import as_specification
from cpgbayes.cli import outputs, space
from cpgbayes.cli.compositions import check_composition
from cpgbayes.cli.folder import results_folder, results_in
from cpgbayes.cli.inputs import Inputs
from cpgbayes.cli.models import build_model, options_by_method
from cpgbayes.cli.plan import ModelPlan
from cpgbayes.cli.terminal import printed_findings, say
from cpgbayes.errors import InputError
from cpgbayes.findings import held_findings, warn, warning
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import METHOD_NAMES, GivenOptions, find_method, methods_for
from cpgbayes.inference.nuts.forecast import Forecast, forecasts_to
from cpgbayes.model import Model
from cpgbayes.reporting.fitted_analysis import FittedAnalysis

_LONG_SECONDS = 180


class PlannedAnalysis:
    """A model and its rivals, described and checked, and waiting to be fitted."""

    def __init__(self, inputs: Inputs, model: ModelPlan, rivals: Mapping[str, ModelPlan]) -> None:
        self.inputs = inputs
        self.plan = inputs.plan
        self.by = self.plan.index.by
        self.design = True if self.plan.index.design is None else self.plan.index.design
        asked = self.plan.checks.mesh_sensitivity
        self.varies_mesh = asked is not False
        self.vertices = None if isinstance(asked, bool) else asked

        with printed_findings(inputs.findings) as self.findings:
            models = [build_model(each, inputs.table) for each in (model, *rivals.values())]
            self.model, *rival_models = space.on_mesh(models, self.plan.mesh, inputs.mesh)
            self.rivals = dict(zip(rivals, rival_models, strict=True))
            self.methods = options_by_method(self.model, self.plan.fit)
            check_composition(self.model.structure, self.plan, inputs.index_options)
            self._check_index()
            self._check_refits()

    def carry_out(self, out: Path, title: str | None) -> FittedAnalysis:
        """Fit and save the models, write the tables and the report, and say what was found."""
        say(title or "cpgbayes", "bold")
        for heading, text in model_facts(self.model.structure, self.model.recipe.arguments).items():
            say(f"{heading}: {text}")
        say(f"Seed: {self.inputs.seed}")
        with (
            printed_findings(self.findings) as findings,
            results_folder(out, self.plan.input_files) as folder,
        ):
            self.fitted = self._fit_all(folder)
            tables = outputs.write_tables(self.fitted, self.plan, folder)
            outputs.print_results(self.fitted, tables)
            if self.plan.writes_report:
                from cpgbayes.reporting.page import write_report

                say("\nWriting the report ...")
                write_report(self.fitted, folder / "report.html", title, findings)
        say(f"Wrote to {out}: {', '.join(file.name for file in results_in(out))}")
        return self.fitted

    def is_doubtful(self) -> bool:
        """Say whether a fit, a peel or a refit failed, or anything was found."""
        if self.varies_mesh and self.fitted.mesh_sensitivity is None:
            return True
        peels = self.fitted.retrospective
        if self.plan.checks.retrospective and (peels is None or peels.failures):
            return True
        return self.fitted.is_doubtful

    def _check_index(self) -> None:
        """Try the index's options at the starting values, so that a slip costs no fit."""
        structure = self.model.structure
        options = self.inputs.index_options
        if self.by is not None:
            effects = np.zeros(structure.size - len(structure.parameters))
            index_at(structure, np.r_[structure.start, effects], self.by, options)
        else:
            unusable = set(self.plan.index.given())
            if not self.plan.index.draws:
                unusable.discard("draws")
            if structure.stratum_column is not None:
                unusable -= {"areas", "draws"}  # such a model's strata serve as its index
            if unusable:
                raise InputError(
                    f"The index option {min(unusable)!r} needs a column: add --index year."
                )
        labels = {self.by or structure.stratum_column, self.plan.index.stratum}
        if self.plan.index.draws and (taken := labels & set(outputs.COLUMNS_OF_DRAWS)):
            raise InputError(
                f"index_draws.csv has a column {taken.pop()!r} of its own. Rename that of the data."
            )
        if isinstance(self.design, str):
            design_beside(as_specification(self.model), self.by, options, self.design)

    def _check_refits(self) -> None:
        structure = self.model.structure
        options = self.inputs.index_options
        if peels := self.plan.checks.retrospective:
            if self.by is None:
                raise InputError("A retrospective needs the column of years: add --index year.")
            check_peels(structure, self.by, peels, options)
        if self.varies_mesh:
            if self.by is None:
                raise InputError("The mesh's effect is shown on an index: add --index year.")
            choose_meshes(structure, self.by, self.vertices, options)

    def _fit_all(self, folder: Path) -> FittedAnalysis:
        seed = self.inputs.seed
        fits = []
        for method, options in self.methods.items():
            say(f"{METHOD_NAMES[method]} ...")
            fits.append(_fit_and_save(self.model, method, seed, options, folder / f"{method}.nc"))
        rivals = {}
        for number, (name, rival) in enumerate(self.rivals.items(), start=1):
            say(f"{name}: {METHOD_NAMES['mle']} ...")
            rivals[name] = _fit_and_save(rival, "mle", seed, {}, folder / f"rival-{number}.nc")

        analysis = FittedAnalysis(
            fits,
            self.by,
            self.inputs.index_options,
            rivals,
            self.inputs.true_index,
            self.design,
            category=self.plan.composition.category,
        )
        if self.by is not None and self.plan.checks.retrospective:
            self._add_retrospective(analysis, self.by)
        if self.by is not None and self.varies_mesh:
            self._add_other_meshes(analysis, self.by)
        return analysis

    def _add_retrospective(self, analysis: FittedAnalysis, by: str) -> None:
        say(f"Retrospective: {analysis.quickest.label} ...")
        try:
            analysis.retrospective = retrospective(
                analysis.quickest,
                by,
                self.plan.checks.retrospective,
                seed=self.inputs.seed,
                workers=self.plan.fit.cores,
                **analysis.options,
            )
        except InputError as error:
            message = f"There is no retrospective, so the index's stability is unchecked. {error}"
            warn(warning("output-missing", message, output="retrospective"))

    def _add_other_meshes(self, analysis: FittedAnalysis, by: str) -> None:
        say(f"Other meshes: {analysis.quickest.label} ...")
        try:
            with held_findings():  # the verdict has its findings
                analysis.mesh_sensitivity = mesh_sensitivity(
                    analysis.quickest,
                    by,
                    vertices=self.vertices,
                    seed=self.inputs.seed,
                    workers=self.plan.fit.cores,
                    **analysis.options,
                )
        except InputError as error:
            message = f"The mesh's effect on the index is unchecked. {error}"
            warn(warning("output-missing", message, output="mesh_sensitivity"))


def _fit_and_save(model: Model, method: str, seed: int, options: GivenOptions, path: Path) -> Fit:
    if "progressbar" in find_method(model.structure, method).option_names:
        options = {**options, "progressbar": True}
    # The findings are printed at the end, where they will be seen.
    with held_findings(), forecasts_to(partial(_say_if_long, model)):
        fit = model.fit(method, seed, **options)
    fit.save(path)
    outcome = "converged" if fit.converged else "DID NOT CONVERGE"
    loglik = "" if fit.loglik is None else f"; log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}"
    say(f"  {outcome} in {fit.result.info['seconds']:.1f} s{loglik}")
    return fit


def _say_if_long(model: Model, forecast: Forecast) -> None:
    """Say how long NUTS will take, if that may be over a few minutes, and what is quicker."""
    if forecast.longest < _LONG_SECONDS:
        return
    expected = max(round(forecast.expected / 60), 1)
    longest = max(round(forecast.longest / 60), 1)
    text = f"  This should take about {expected:,} {'minute' if expected == 1 else 'minutes'}"
    text += f", or up to {longest:,} if the chains need more draws." if longest > expected else "."
    if "ep" in methods_for(model.structure):
        text += " For nearly the same posterior far sooner, press Ctrl-C and use --method mle,ep."
    say(text, "yellow")
