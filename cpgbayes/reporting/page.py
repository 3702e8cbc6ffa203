"""One self-contained HTML page from a model's fits."""

import os
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from typing import Any

import jinja2

from cpgbayes.analysis.comparison.comparable import Fits, named_fits
from cpgbayes.analysis.comparison.mesh_sensitivity import MeshSensitivity
from cpgbayes.analysis.comparison.retrospective import Retrospective
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.design_beside import Design
from cpgbayes.analysis.indices.standardise import checked_options
from cpgbayes.description import Structure
from cpgbayes.description.leaks import StrataStructure
from cpgbayes.errors import InputError
from cpgbayes.findings import held_findings
from cpgbayes.progress import progress
from cpgbayes.reporting import sections, spatial_sections, strata_sections
from cpgbayes.reporting.blocks import Block
from cpgbayes.reporting.mesh_section import mesh_blocks
from cpgbayes.reporting.subject import Subject
from cpgbayes.tables import atomic_path
from cpgbayes.threads import single_blas_thread

type Section = Callable[[Subject], Iterable[Block]]

# The sections of a page by heading, in order, for each kind of model.
_REGRESSION_SECTIONS: dict[str, Section] = {
    "": sections.opening,
    "Verdict": sections.verdict,
    "Index": sections.index_table,
    "Maps": spatial_sections.maps,
    "Centre of gravity and area occupied": spatial_sections.distribution,
    "Design-based index": sections.design_index,
    "Retrospective": sections.retrospective,
    "Sensitivity to the mesh": lambda subject: mesh_blocks(subject.mesh_sensitivity),
    "Data": sections.data,
    "Model and priors": sections.model,
    "Quick fit against posterior": sections.comparison,
    "Parameters": sections.parameters,
    "Convergence": sections.convergence,
    "Residuals": sections.residuals,
    "Predictive checks": sections.predictive,
    "Random effects": sections.random_effects,
    "Smooths and time series": spatial_sections.curves,
    "Mesh and fields": spatial_sections.fields,
    "Covariates": sections.covariate_effects,
    "Influence": sections.influence,
    "Rival models": sections.rivals,
    "Versions and seed": sections.provenance,
}
_STRATA_SECTIONS: dict[str, Section] = {
    "": strata_sections.opening,
    "Verdict": sections.verdict,
    "Strata": strata_sections.strata,
    "Design-based index": sections.design_index,
    "Data": strata_sections.data,
    "Model and priors": strata_sections.model,
    "Quick fit against posterior": sections.comparison,
    "Parameters": sections.parameters,
    "Convergence": sections.convergence,
    "Residuals": sections.residuals,
    "Predictive checks": sections.predictive,
    "Laws of the strata": strata_sections.laws,
    "Rival models": sections.rivals,
    "Versions and seed": sections.provenance,
}
_SECTIONS = {Structure: _REGRESSION_SECTIONS, StrataStructure: _STRATA_SECTIONS}


def report(
    fits: Fits,
    path: str | os.PathLike[str],
    index: str | None = None,
    *,
    title: str | None = None,
    rivals: Mapping[str, Fitted] | None = None,
    notes: Iterable[str] = (),
    design: Design = True,
    retrospective: Retrospective | None = None,
    mesh_sensitivity: MeshSensitivity | None = None,
    **options: Any,
) -> None:
    """Write an HTML report that needs no network and prints well.

    Parameters
    ----------
    fits : Fit or list of Fit
        Fits of one model, by different methods.
    path : str or path
    index : str, optional
        The column to index by, usually the year.
    title : str, optional
    rivals : dict of Fit, optional
        Other models to set beside it, by name.
    notes : list of str, optional
        Sentences to add to the verdict.
    design : bool, str or pandas.DataFrame, default True
        The design-based index to set beside the model's, as in `plots.index`.
    retrospective, mesh_sensitivity : optional
        The results of the functions of those names, to include.
    **options
        For `Fit.index`. For RLOL and RDLOL, ``areas`` adds the total.
    """
    others = named_fits(rivals) if rivals else {}
    if not isinstance(retrospective, Retrospective | None):
        raise InputError("`retrospective` takes the result of cpg.retrospective(fit, 'year').")
    if not isinstance(mesh_sensitivity, MeshSensitivity | None):
        raise InputError("`mesh_sensitivity` takes the result of cpg.mesh_sensitivity.")
    own, options = list(named_fits(fits).values()), checked_options(options)
    subject = Subject(own, index, options, others, design=design, retrospective=retrospective)
    subject.mesh_sensitivity = mesh_sensitivity
    write_report(subject, path, title, [notes] if isinstance(notes, str) else list(notes))


def write_report(
    subject: Subject, path: str | os.PathLike[str], title: str | None, notes: list[str]
) -> None:
    """Draw every section that suits the model, and write the page."""
    if subject.by is not None:
        _ = subject.index  # an index that cannot be made is an error, not a gap in the page
    if subject.design is not True:
        _ = subject.design_index
    # The verdict has the index's findings, which its plots would otherwise repeat.
    found = {str(finding) for index in subject.indices for finding in index.findings}
    notes = [note for note in notes if note not in found]
    chosen = _SECTIONS[type(subject.main.structure)]
    parts = {heading: section(subject) for heading, section in chosen.items()}
    default = f"{subject.main.structure.response}" + (f" by {subject.by}" if subject.by else "")
    write_page(parts, path, title or default, notes, found)


def write_page(
    parts: Mapping[str, Iterable[Block]],
    path: str | os.PathLike[str],
    title: str,
    notes: list[str],
    said: set[str],
) -> None:
    """Write each heading's blocks, with `notes` under the verdict; a warning is `said` once."""
    told, written = {*notes, *said}, []
    with single_blas_thread(), progress("Writing the report", len(parts)) as advance:
        for heading, section in parts.items():
            blocks = _blocks(section, told)
            blocks += [Block("note", note) for note in notes if heading == "Verdict"]
            written += [(heading, blocks)] * bool(blocks)
            advance()
        # From the end, while a second process works from the start.
        for block in reversed([block for _, blocks in written for block in blocks]):
            if block.kind == "figure":
                block.content.finish()
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    with atomic_path(path) as temporary:
        temporary.write_text(template.render(title=title, sections=written), "utf-8")


def _blocks(section: Iterable[Block], told: set[str]) -> list[Block]:
    """Collect a section's blocks; what it warns of, or cannot do, is said in the page."""
    blocks = []
    with held_findings() as messages:
        try:
            for block in section:
                blocks.append(block)
        except InputError as error:
            blocks.append(Block("note", f"Part of this section is left out. {error}"))
    for text in map(str, messages):
        if text not in told:
            told.add(text)
            blocks.append(Block("note", text))
    return blocks
