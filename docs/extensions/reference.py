"""Write the reference into docs/reference, from the docstrings and the command's parser.

It describes the very names that tests/released_interface.py holds each release to, so a new public
name appears here by itself. The module that defines a name decides its page.
"""

import inspect
import re
import shutil
import textwrap
from collections import defaultdict
from dataclasses import dataclass, is_dataclass

from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, NumpyDocstring

from docs.extensions.command import command_page, heading
from tests.released_interface import has_promised_arguments, public_objects

# The pages in the order of the menu: each one's file, its title, and how the names of the modules
# that it describes begin. The longest beginning that matches decides. A page without any modules is
# that of the class or the subpackage which its file is named after.
_PAGES = {
    "data": ("Tables and meshes", ["tables", "meshes"]),
    "datasets": ("Simulated data", []),
    "making-models": ("Making and loading a model", ["factories", "priors"]),
    "model": ("Model", []),
    "fit": ("Fit", []),
    "indices": ("Indices and reports", ["analysis.indices", "reporting", "workflow.assessment"]),
    "comparing": ("Comparing and refitting", ["analysis", "workflow.likelihood_ratio"]),
    "studies": ("Studies and the papers' analyses", ["workflow"]),
    "plots": ("Plots", []),
    "pymc": ("For PyMC and Bambi", ["distributions", "bridge"]),
    "stats": ("Distributions without PyMC", []),
    "errors": ("Errors and warnings", ["errors", "findings"]),
}
_PUBLIC = public_objects()
# `Fit` has so many members that they are listed in groups, by the file that defines them.
_GROUPS_OF_FIT = {
    "estimates": "Estimates",
    "indices": "Indices",
    "predictions": "Predictions",
    "checks": "Checks",
    "strata": "For RLOL and RDLOL",
}
_OTHERS_OF_FIT = "Facts, draws and files"
_RESULT = "The result has"
# Without `use_param`, arguments that share a description stay together.
_NAPOLEON = Config(
    napoleon_use_param=False,
    napoleon_use_rtype=False,
    napoleon_custom_sections=[("Attributes", "params_style"), (_RESULT, "params_style")],
)


@dataclass(frozen=True)
class Entry:
    """A public object, with its name after ``cpgbayes.``."""

    name: str
    value: object

    @property
    def page(self) -> str:
        """The file that describes it. Each distribution of `stats` has one to itself."""
        owner, _, member = self.name.partition(".")
        if owner == "stats" and member:
            return "stats-" + member.partition(".")[0]
        if owner in ("Fit", "Model", "datasets", "plots", "stats"):
            return owner.lower()

        module = _PUBLIC[owner].__module__.removeprefix("cpgbayes.")
        matches = {
            beginning: page
            for page, (_, beginnings) in _PAGES.items()
            for beginning in beginnings
            if module.startswith(beginning)
        }
        if not matches:
            raise LookupError(f"Give the module {module} a page in {__file__}.")
        return matches[max(matches, key=len)]

    @property
    def kind(self) -> str:
        """What Sphinx calls such an object."""
        if inspect.ismodule(self.value):
            return "module"
        if inspect.isclass(self.value):
            return "exception" if issubclass(self.value, Exception) else "class"
        if callable(self.value):
            return "method" if self.is_member else "function"
        return "attribute" if self.is_member else "data"

    @property
    def is_member(self) -> bool:
        """Whether it belongs to a class or a distribution, and not to a module."""
        owner = self.name.rpartition(".")[0]
        return bool(owner) and not inspect.ismodule(_PUBLIC[owner])

    @property
    def arguments(self) -> list[inspect.Parameter]:
        """Its arguments, without the annotations, since the docstring gives the types."""
        if not has_promised_arguments(self.name, self.value):
            return []
        parameters = inspect.signature(self.value).parameters.values()
        return [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]

    @property
    def docstring(self) -> str:
        """Its docstring. A field of a dataclass has none, and its class describes it."""
        is_property = hasattr(self.value, "__get__")
        if self.kind == "attribute" and not is_property:
            return f"See `{self.name.rpartition('.')[0]}`."
        text = inspect.getdoc(self.value) or ""
        # An argument such as `mesh` must not become a link to the function of that name.
        for argument in self.arguments:
            text = re.sub(rf"(?<!`)`{argument.name}`(?!`)", f"``{argument.name}``", text)
        return text.replace("\nExamples\n--", self._result_section + "\nExamples\n--")

    @property
    def _result_section(self) -> str:
        """The attributes of what a function returns, if that class has no entry of its own."""
        returned = getattr(self.value, "__annotations__", {}).get("return")
        if not is_dataclass(returned) or returned.__name__ in _PUBLIC:
            return ""
        _, _, attributes = inspect.getdoc(returned).partition("\nAttributes\n----------\n")
        return f"\n{heading(_RESULT, '-').rstrip()}\n{attributes}\n" if attributes else ""


def reference_pages() -> dict[str, str]:
    """Return each page as reStructuredText, by the name of its file."""
    by_page = defaultdict(list)
    for name, value in sorted(_PUBLIC.items()):
        entry = Entry(name, value)
        by_page[entry.page].append(entry)

    pages = {}
    for page, entries in by_page.items():
        title = _PAGES[page][0] if page in _PAGES else entries[0].name
        pages[page] = heading(title, "=") + _page_body(entries)
    pages["stats"] += "\n.. toctree::\n   :glob:\n   :maxdepth: 1\n\n   stats-*\n"
    pages["command"] = command_page()
    return pages


def _page_body(entries: list[Entry]) -> str:
    """Return what the page is about, then a table of its names, then each in full."""
    first, *others = entries
    has_owner = all(entry.name.startswith(f"{first.name}.") for entry in others)
    if first.name == "Fit":
        parts = [_described(first), *_grouped_tables(others), *map(_described, others)]
    elif has_owner:
        parts = [_described(first), _summary_table(others), *map(_described, others)]
    else:
        listed = [entry for entry in entries if not entry.is_member]
        parts = [_summary_table(listed), *map(_described, entries)]
    return "\n".join([".. currentmodule:: cpgbayes\n", *parts])


def _grouped_tables(members: list[Entry]) -> list[str]:
    """Return a titled table for each group of the members of `Fit`."""
    groups = {title: [] for title in [*_GROUPS_OF_FIT.values(), _OTHERS_OF_FIT]}
    for member in members:
        file = getattr(member.value, "__module__", "").rpartition(".")[2]
        groups[_GROUPS_OF_FIT.get(file, _OTHERS_OF_FIT)].append(member)
    return [f".. rubric:: {title}\n\n{_summary_table(group)}" for title, group in groups.items()]


def _summary_table(entries: list[Entry]) -> str:
    """Return a row for each name, with the first line of its docstring."""
    if not entries:
        return ""
    lines = [".. list-table::", "   :class: summary", ""]
    for entry in entries:
        lines.append(f"   * - :py:obj:`~cpgbayes.{entry.name}`")
        lines.append(f"     - {entry.docstring.splitlines()[0]}")
    return "\n".join(lines) + "\n"


def _described(entry: Entry) -> str:
    """Return an object's signature and docstring."""
    body = str(NumpyDocstring(entry.docstring, _NAPOLEON))
    if entry.kind == "module":
        return f".. py:module:: cpgbayes.{entry.name}\n.. currentmodule:: cpgbayes\n\n{body}\n"
    has_signature = has_promised_arguments(entry.name, entry.value)
    signature = inspect.Signature(entry.arguments) if has_signature else ""
    return f".. py:{entry.kind}:: {entry.name}{signature}\n\n{textwrap.indent(body, '   ')}\n"


def write_reference(app: Sphinx) -> None:
    """Replace the files in docs/reference."""
    folder = app.confdir / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for page, text in reference_pages().items():
        (folder / f"{page}.rst").write_text(text, "utf-8")


def list_reference(app: Sphinx, name: str, source: list[str]) -> None:
    """Put the reference's table of contents where api.md marks its place."""
    if name == "docs/api":
        pages = [f"reference/{page}" for page in [*_PAGES, "command"]]
        contents = "\n".join(["```{toctree}", ":maxdepth: 1", "", *pages, "```"])
        source[0] = re.sub(r"<!-- The site lists .*? -->", contents, source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension with Sphinx."""
    app.connect("builder-inited", write_reference)
    app.connect("source-read", list_reference)
    return {"parallel_read_safe": True}
