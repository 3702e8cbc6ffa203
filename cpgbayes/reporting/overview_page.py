"""The page that compares families or species, and leads to the report of each."""

import os
from collections.abc import Iterator, Mapping
from itertools import batched
from urllib.parse import quote

from cpgbayes import plots
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.reporting.blocks import Block, figure, table
from cpgbayes.reporting.overview import Overview
from cpgbayes.reporting.page import write_page
from cpgbayes.reporting.sections import Blocks

_MOST_SERIES = 7  # as many as there are colours


def write_overview(
    overview: Overview,
    path: str | os.PathLike[str],
    title: str | None,
    notes: list[str],
    folders: Mapping[str, str],
) -> None:
    """Write the page; `folders` lie beside it, and hold each analysis's own report."""
    reports = {name: f"{quote(folders[name])}/report.html" for name in overview.subjects}
    sections = {
        "": _indices(overview),
        "Verdict": (Block(kind, text) for kind, text in overview.verdict()),
        "Comparison": map(table, overview.tables()),
        "Residuals": _residuals(overview),
        "Each in full": [Block("links", content=reports)],
    }
    default = f"Families for {overview.first.main.structure.response}"
    default = default if overview.what == "family" else ", ".join(overview.subjects)
    # The verdict has these, each under its own name.
    indices = (index for subject in overview.subjects.values() for index in subject.indices)
    found = {str(finding) for index in indices for finding in index.findings}
    write_page(sections, path, title or default, notes, found)


def _indices(overview: Overview) -> Blocks:
    first, one_response = overview.first, overview.what == "family"
    if first.by is None:
        return
    options, caption = {**first.options, "design": False}, "Each family's index."
    if one_response and first.design_index is not None:
        options["design"] = first.design_index
        caption = " ".join([caption, *first.design_index.attrs["gaps"]])
    elif not one_response:
        caption = "Each response's index."
        if not first.indices[0].is_relative and all(
            subject.indices[0].positive for subject in overview.subjects.values()
        ):
            options["relative"] = "geometric"
            caption = "Each response's index, over its own geometric mean."
    for fits in _batches(overview):
        yield figure(plots.index(fits, first.by, truth=first.truth, **options), caption)


def _residuals(overview: Overview) -> Blocks:
    caption = (
        "Quantile residuals, which are standard normal at every fitted value under a true model."
    )
    for fits in _batches(overview):
        yield figure(plots.residuals(fits), caption)


def _batches(overview: Overview) -> Iterator[dict[str, Fitted]]:
    count, order = len(overview.fits), overview.table.index.tolist()
    size = -(-count // -(-count // _MOST_SERIES))
    return map(dict, batched(sorted(overview.fits.items(), key=lambda x: order.index(x[0])), size))
