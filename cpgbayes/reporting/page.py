"""One self-contained HTML page from a model's fits."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from itertools import chain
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
from cpgbayes.findings import Finding, held_findings, note
from cpgbayes.progress import progress
from cpgbayes.reporting import composition_sections, sections, spatial_sections, strata_sections
from cpgbayes.reporting.blocks import Block, Picture, Remark, remark
from cpgbayes.reporting.fitted_analysis import FittedAnalysis
from cpgbayes.reporting.merging import untold
from cpgbayes.tables import atomic_path
from cpgbayes.threads import single_blas_thread

type Section = Callable[[FittedAnalysis], Iterable[Block]]

# The sections of a page by heading, in order, for each kind of model.
_REGRESSION_SECTIONS: dict[str, Section] = {
    "": sections.opening,
    "Verdict": sections.verdict,
    "Index": sections.index_table,
    "Composition": composition_sections.composition,
    "Maps": spatial_sections.maps,
    "Centre of gravity and area occupied": spatial_sections.distribution,
    "Design-based index": sections.design_index,
    "Retrospective": sections.retrospective,
    "Sensitivity to the mesh": spatial_sections.other_meshes,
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
    composition: str | Sequence[str] | None = None,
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
    composition : str or list of str, optional
        The column of ages or lengths, whose shares get a section. The index is then their sum.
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

    Returns
    -------
    None
        The page is written to `path`.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=200, years=3)
    >>> fit = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks))", hauls).fit("mle")
    >>> cpg.report(fit, "report.html", "year", notes=["These data are simulated."])
    """
    others = named_fits(rivals) if rivals else {}
    if not isinstance(retrospective, Retrospective | None):
        raise InputError("`retrospective` takes the result of cpg.retrospective(fit, 'year').")
    if not isinstance(mesh_sensitivity, MeshSensitivity | None):
        raise InputError("`mesh_sensitivity` takes the result of cpg.mesh_sensitivity.")
    analysis = FittedAnalysis(
        list(named_fits(fits).values()),
        index,
        checked_options(options),
        others,
        design=design,
        retrospective=retrospective,
        mesh_sensitivity=mesh_sensitivity,
        category=composition,
    )
    write_report(analysis, path, title, (), [notes] if isinstance(notes, str) else list(notes))


def write_report(
    analysis: FittedAnalysis,
    path: str | os.PathLike[str],
    title: str | None,
    findings: Sequence[Finding] = (),
    notes: Sequence[str] = (),
) -> None:
    """Draw every section that suits the model, and write the page.

    The verdict ends with the `findings` about the inputs, and the user's own `notes`.
    """
    # An index that was asked for and cannot be made is an error, not a gap in the page.
    if analysis.by is not None:
        _ = analysis.index
        _ = analysis.compositions
    if analysis.design is not True:
        _ = analysis.design_index

    structure = analysis.main.structure
    parts = {heading: section(analysis) for heading, section in _SECTIONS[type(structure)].items()}
    # The verdict has the index's findings, which its plots would otherwise repeat.
    of_indices = {finding for index in analysis.indices for finding in index.findings}
    of_indices |= {finding for each in analysis.compositions for finding in each.findings}
    closing = [remark(finding) for finding in untold(findings, of_indices)]
    closing += [Remark("note", str(sentence)) for sentence in notes]
    parts["Verdict"] = chain(parts["Verdict"], closing)
    default_title = structure.response + (f" by {analysis.by}" if analysis.by else "")
    write_page(parts, path, title or default_title, {*of_indices, *findings})


def write_page(
    parts: Mapping[str, Iterable[Block]],
    path: str | os.PathLike[str],
    title: str,
    told: Iterable[Finding],
) -> None:
    """Write each heading's blocks. What a section warns of is shown once, unless already `told`."""
    shown = set(told)
    written: list[tuple[str, list[Block]]] = []
    with single_blas_thread(), progress("Writing the report", len(parts)) as advance:
        for heading, section in parts.items():
            blocks, findings = _collect(section)
            blocks += [remark(finding) for finding in untold(findings, shown)]
            shown.update(findings)
            if blocks:
                written.append((heading, blocks))
            advance()
        # From the end, while a second process works from the start.
        for block in reversed([block for _, blocks in written for block in blocks]):
            if isinstance(block, Picture):
                block.drawing.finish()
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    with atomic_path(path) as temporary:
        temporary.write_text(template.render(title=title, sections=written), "utf-8")


def _collect(section: Iterable[Block]) -> tuple[list[Block], list[Finding]]:
    """Return the blocks that a section can make, and what it warned of meanwhile."""
    blocks = []
    with held_findings() as findings:
        try:
            for block in section:
                blocks.append(block)
        except InputError as error:
            message = f"Part of this section is left out. {error}"
            blocks.append(remark(note("section-incomplete", message)))
    return blocks, list(dict.fromkeys(findings))
