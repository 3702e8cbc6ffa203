"""A run of several families or responses: each in a folder of its own, then all side by side."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from cpgbayes.cli import variants
from cpgbayes.cli.analysis import Analysis
from cpgbayes.cli.folder import SPARE_FOLDERS, results_folder, results_in, retire
from cpgbayes.cli.inputs import Keys, Setting, build_model
from cpgbayes.cli.terminal import plain_warnings, say, show
from cpgbayes.description.parameters import applicable
from cpgbayes.errors import InputError
from cpgbayes.parallel import Failure, attempt, explain
from cpgbayes.reporting.overview import Overview
from cpgbayes.tables import portable_names, write_csv

_TABLE_NAMES = {"family": "families", "response": "responses"}


class Several:
    """Analyses that differ in `what`, the family or the response. One's failure costs only it."""

    def __init__(
        self, what: str, setting: Setting, makers: Mapping[str, Callable[[], Any]]
    ) -> None:
        self.what, self.setting = what, setting
        self.folders, self.failures = portable_names(makers, SPARE_FOLDERS), dict[str, str]()
        self.members: dict[str, Analysis | Several] = self._each(makers)

    def carry_out(self, out: Path, title: str | None) -> Overview:
        """Run each analysis, then write the table and the page that compare them."""
        plan = self.setting.plan

        def run(name: str) -> Any:
            heading = f"{title}: {name}" if title else name
            say("")
            return self.members[name].carry_out(out / self.folders[name], heading)

        with results_folder(out, self.setting.files) as folder:
            done = self._each({name: partial(run, name) for name in self.members})
            for name in self.failures:
                retire(out / self.folders[name])
            chosen = {name: x.best for name, x in done.items() if isinstance(x, Overview)}
            subjects = done | {name: done[name].subjects[best] for name, best in chosen.items()}
            scoring = {"seed": self.setting.seed, "workers": plan["fit"].get("cores")}
            folds = plan["checks"].get("folds")
            overview = Overview(self.what, subjects, self.failures, folds, scoring, chosen)
            name = _TABLE_NAMES[self.what]
            say(f"\nComparing the {name} ...")
            with plain_warnings(self.setting.notes) as notes:
                write_csv(overview.table, folder / f"{name}.csv")
                if overview.indices is not None:
                    write_csv(overview.indices, folder / "index.csv")
                for part in overview.tables():
                    show(name.capitalize(), part)
                say("\nVerdict", "bold")
                for kind, text in overview.verdict():
                    label = f"{kind.capitalize()}: " * (kind != "text")
                    say(label + text, "yellow" * (kind == "warning"))
                if not plan.get("no_report"):
                    from cpgbayes.reporting.overview_page import write_overview

                    page = folder / "report.html"
                    write_overview(overview, page, title, notes, self.folders)
        written = [file.name for file in results_in(out)] + [self.folders[name] for name in done]
        say(f"Wrote to {out}: {', '.join(written)}")
        return overview

    def is_doubtful(self) -> bool:
        """Say whether any analysis failed or is doubtful."""
        return bool(self.failures) or any(x.is_doubtful() for x in self.members.values())

    def _each(self, tasks: Mapping[str, Callable[[], Any]]) -> dict[str, Any]:
        """Return the results of the tasks that work, and stop only if none does."""
        done = {}
        for name, task in tasks.items():
            try:
                done[name] = task()
            except Exception as error:
                self.failures[name] = explain(error)
        if not done:
            reasons = set(self.failures.values())
            lines = (f"{name}: {reason}" for name, reason in self.failures.items())
            raise InputError(
                reasons.pop()
                if len(reasons) == 1
                else "\n  ".join([f"Every {self.what} failed.", *lines])
            )
        for name in (name for name in tasks if name not in done):
            say(f"Warning: {name} is left out. {self.failures[name]}", "yellow", stderr=True)
        return done


def arrange(setting: Setting) -> Analysis | Several:
    """Describe and check every model of the plan, before any is fitted."""
    plan = setting.plan
    responses = variants.responses_of(plan["model"])
    families = variants.by_family({k: x for k, x in plan["model"].items() if k != "responses"})
    if (folds := plan["checks"].get("folds")) is not None:
        if len(families) == 1:
            raise InputError("`folds` is for comparing families. Name several, joined by commas.")
        if folds < 0 or folds == 1:
            raise InputError(f"`folds` must be at least 2, or 0 for none, not {folds}.")

    def for_response(column: str | None) -> Analysis | Several:
        models, rivals = (
            {name: variants.with_response(x, column) if column else x for name, x in own.items()}
            for own in (families, plan.get("rivals", {}))
        )
        if len(models) == 1:
            return Analysis(setting, next(iter(models.values())), rivals)
        models = _with_own_parameters(models, setting)
        makers = {name: partial(Analysis, setting, keys, rivals) for name, keys in models.items()}
        return Several("family", setting, makers)

    if len(responses) < 2:
        return for_response(responses[0] if responses else None)
    return Several("response", setting, {x: partial(for_response, x) for x in responses})


def _with_own_parameters(models: dict[str, Keys], setting: Setting) -> dict[str, Keys]:
    """Give each family the priors and fixed values of the parameters that it has."""
    given = {key: x for key, x in setting.plan["model"].items() if key in ("priors", "fixed")}
    if not any(given.values()):
        return models
    own = {}
    for name, keys in models.items():
        bare = attempt(build_model, {**keys, "priors": None, "fixed": None}, setting.table)
        if not isinstance(bare, Failure):
            own[name] = applicable(bare.structure.parameters, given)
    for key, names in given.items():
        if own and (spare := [x for x in names if all(x not in y[key] for y in own.values())]):
            raise InputError(
                f"`{key}` has {spare[0]!r}, which is a parameter of none of the families."
            )
    return {name: keys | own.get(name, {}) for name, keys in models.items()}
