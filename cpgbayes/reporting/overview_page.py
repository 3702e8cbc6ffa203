"""The page that compares families or species, and leads to the report of each."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import batched
from urllib.parse import quote

from cpgbayes import plots
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.findings import Finding
from cpgbayes.reporting.blocks import Blocks, Links, Paragraph, figure, remark, table
from cpgbayes.reporting.overview import Overview
from cpgbayes.reporting.overview_verdict import overview_verdict
from cpgbayes.reporting.page import write_page

_MOST_SERIES = 7  # as many as there are colours


def write_overview(
    overview: Overview,
    path: str | os.PathLike[str],
    title: str | None,
    findings: Sequence[Finding],
    folders: Mapping[str, str],
) -> None:
    """Write the page; `folders` lie beside it, and hold each analysis's own report."""
    reports = {name: f"{quote(folders[name])}/report.html" for name in overview.analyses}
    sections = {
        "": _indices(overview),
        "Verdict": _verdict(overview, findings),
        "Comparison": map(table, overview.tables()),
        "Residuals": _residuals(overview),
        "Each in full": [Links(reports)],
    }
    default_title = ", ".join(overview.analyses)
    if overview.varied == "family":
        default_title = f"Families for {overview.first.main.structure.response}"
    # The verdict has the indices' findings, each under its own name, so the plots need not.
    indices = [index for analysis in overview.analyses.values() for index in analysis.indices]
    told = {*findings, *(finding for index in indices for finding in index.findings)}
    write_page(sections, path, title or default_title, told)


def _verdict(overview: Overview, findings: Sequence[Finding]) -> Blocks:
    for statement in (*overview_verdict(overview), *findings):
        yield remark(statement) if isinstance(statement, Finding) else Paragraph(statement)


def _indices(overview: Overview) -> Blocks:
    first = overview.first
    if first.by is None:
        return
    options = {**first.options, "design": False}
    caption = f"Each {overview.varied}'s index."
    if overview.varied == "family" and first.design_index is not None:
        options["design"] = first.design_index
        caption = " ".join([caption, *map(str, first.design_index.attrs["gaps"])])
    are_positive = all(analysis.indices[0].positive for analysis in overview.analyses.values())
    if overview.varied == "response" and are_positive and not first.indices[0].is_relative:
        # Species differ so much in abundance that only their trends can share an axis.
        options["relative"] = "geometric"
        caption = "Each response's index, over its own geometric mean."
    for fits in _batches(overview):
        yield figure(plots.index(fits, first.by, truth=first.truth, **options), caption)


def _residuals(overview: Overview) -> Blocks:
    caption = (
        "Quantile residuals, which are standard normal at every fitted value under a true model. "
        "Prefer a family whose points stay in the band."
    )
    for fits in _batches(overview):
        yield figure(plots.residuals(fits), caption)


def _batches(overview: Overview) -> Iterator[dict[str, Fitted]]:
    """Share the fits evenly, in the table's order, among as few plots as can hold them."""
    names = [name for name in overview.table.index if name in overview.analyses]
    plot_count = math.ceil(len(names) / _MOST_SERIES)
    for batch in batched(names, math.ceil(len(names) / plot_count)):
        yield {name: overview.analyses[name].main for name in batch}
