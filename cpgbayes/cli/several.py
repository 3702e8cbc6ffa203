"""A run of several families or responses: each in a folder of its own, then all side by side."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from cpgbayes.cli import variants
from cpgbayes.cli.analysis import PlannedAnalysis
from cpgbayes.cli.folder import SPARE_FOLDERS, results_folder, results_in, retire
from cpgbayes.cli.inputs import Inputs
from cpgbayes.cli.plan import ModelPlan
from cpgbayes.cli.terminal import printed_findings, say, say_finding, show
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding
from cpgbayes.parallel import explain
from cpgbayes.reporting.fitted_analysis import FittedAnalysis
from cpgbayes.reporting.overview import Overview, Varied
from cpgbayes.reporting.overview_verdict import failure_finding, overview_verdict
from cpgbayes.reporting.ranking import Scoring
from cpgbayes.tables import portable_names, write_csv

type Planned = PlannedAnalysis | SeveralAnalyses

_PLURALS = {"family": "families", "response": "responses"}


class SeveralAnalyses:
    """Analyses that differ in the family or in the response. One's failure costs only itself.

    `planners` describe and check each analysis, by its name.
    """

    def __init__(
        self, varied: Varied, inputs: Inputs, planners: Mapping[str, Callable[[], Planned]]
    ) -> None:
        self.varied = varied
        self.inputs = inputs
        self.folders = portable_names(planners, SPARE_FOLDERS)
        self.failures: dict[str, str] = {}
        self.members = self._those_that_work(planners)

    def carry_out(self, out: Path, title: str | None) -> Overview:
        """Run each analysis, then write the table and the page that compare them."""

        def run_member(name: str) -> FittedAnalysis | Overview:
            heading = f"{title}: {name}" if title else name
            say("")
            return self.members[name].carry_out(out / self.folders[name], heading)

        with results_folder(out, self.inputs.plan.input_files) as folder:
            runs = {name: partial(run_member, name) for name in self.members}
            finished = self._those_that_work(runs)
            for name in self.failures:
                retire(out / self.folders[name])
            overview = self._overview(finished)
            self._present(overview, folder, title)
        written = [file.name for file in results_in(out)]
        written += [self.folders[name] for name in finished]
        say(f"Wrote to {out}: {', '.join(written)}")
        return overview

    def is_doubtful(self) -> bool:
        """Say whether any analysis failed or is doubtful."""
        return bool(self.failures) or any(member.is_doubtful() for member in self.members.values())

    def _overview(self, finished: Mapping[str, FittedAnalysis | Overview]) -> Overview:
        """Set the analyses side by side. Where one compared families, its best stands for it."""
        analyses = {}
        best_families = {}
        for name, outcome in finished.items():
            if isinstance(outcome, Overview):
                best_families[name] = outcome.best
                analyses[name] = outcome.analyses[outcome.best]
            else:
                analyses[name] = outcome
        plan = self.inputs.plan
        scoring = Scoring(plan.checks.folds, self.inputs.seed, plan.fit.cores)
        return Overview(self.varied, analyses, self.failures, scoring, best_families)

    def _present(self, overview: Overview, folder: Path, title: str | None) -> None:
        """Write the tables and the page, and print the verdict."""
        plural = _PLURALS[self.varied]
        say(f"\nComparing the {plural} ...")
        with printed_findings(self.inputs.findings) as findings:
            write_csv(overview.table, folder / f"{plural}.csv")
            if overview.indices is not None:
                write_csv(overview.indices, folder / "index.csv")
            for part in overview.tables():
                show(plural.capitalize(), part)
            say("\nVerdict", "bold")
            for statement in overview_verdict(overview):
                if isinstance(statement, Finding):
                    say_finding(statement)
                else:
                    say(statement)
            if self.inputs.plan.writes_report:
                from cpgbayes.reporting.overview_page import write_overview

                write_overview(overview, folder / "report.html", title, findings, self.folders)

    def _those_that_work[T](self, tasks: Mapping[str, Callable[[], T]]) -> dict[str, T]:
        """Return the results of the tasks that work, and stop only if none does."""
        results = {}
        for name, task in tasks.items():
            try:
                results[name] = task()
            except Exception as error:
                self.failures[name] = explain(error)
        if not results:
            raise InputError(self._why_all_failed())
        for name in tasks:
            if name not in results:
                say_finding(failure_finding(name, self.failures[name]), stderr=True)
        return results

    def _why_all_failed(self) -> str:
        reasons = set(self.failures.values())
        if len(reasons) == 1:
            return reasons.pop()
        lines = [f"{name}: {reason}" for name, reason in self.failures.items()]
        return "\n  ".join([f"Every {self.varied} failed.", *lines])


def arrange(inputs: Inputs) -> Planned:
    """Describe and check every model of the plan, before any is fitted."""
    plan = inputs.plan
    families = variants.by_family(plan.model, plan.families)
    if (folds := plan.checks.folds) is not None:
        if len(families) == 1:
            raise InputError("`folds` is for comparing families. Name several, joined by commas.")
        if folds < 0 or folds == 1:
            raise InputError(f"`folds` must be at least 2, or 0 for none, not {folds}.")

    if not plan.responses:
        return _of_families(inputs, families, plan.rivals)
    planners = {name: partial(_of_response, inputs, families, name) for name in plan.responses}
    if len(planners) == 1:
        return planners[plan.responses[0]]()
    return SeveralAnalyses("response", inputs, planners)


def _of_response(inputs: Inputs, families: Mapping[str, ModelPlan], column: str) -> Planned:
    def with_column(models: Mapping[str, ModelPlan]) -> dict[str, ModelPlan]:
        return {name: variants.with_response(model, column) for name, model in models.items()}

    return _of_families(inputs, with_column(families), with_column(inputs.plan.rivals))


def _of_families(
    inputs: Inputs, families: Mapping[str, ModelPlan], rivals: Mapping[str, ModelPlan]
) -> Planned:
    if len(families) == 1:
        (model,) = families.values()
        return PlannedAnalysis(inputs, model, rivals)
    models = variants.with_applicable_parameters(families, inputs.table)
    planners = {
        name: partial(PlannedAnalysis, inputs, model, rivals) for name, model in models.items()
    }
    return SeveralAnalyses("family", inputs, planners)
