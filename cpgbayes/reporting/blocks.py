"""What a report is made of. Blocks hold plain text, which is escaped as they become HTML."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cpgbayes import markup
from cpgbayes.findings import Finding
from cpgbayes.formulas.factors import level_label
from cpgbayes.reporting.drawing import Drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 300
_SIGNIFICANT_DIGITS = 4
_MOST_DECIMALS = 9
# A column is written without exponents if its largest value lies between these.
_PLAIN_RANGE = (1e-6, 1e15)
# Columns that have the same number of decimals whatever their size.
_DECIMALS = {
    **dict.fromkeys(("loglik", "aic", "elpd", "aic_difference", "elpd_difference"), 2),
    **dict.fromkeys(("ess_bulk", "records", "with_catch", "sample_size"), 0),
    "r_hat": 3,
}


@dataclass(frozen=True)
class Paragraph:
    """Plain sentences."""

    text: str

    def html(self) -> str:
        """Return the block as HTML."""
        return markup.element("p", self.text)


@dataclass(frozen=True)
class Remark:
    """A warning or a note. One that is not a finding, such as the user's own, has no code."""

    severity: str
    text: str
    code: str | None = None

    def html(self) -> str:
        """Return the block as HTML."""
        return markup.remark(self.severity, self.text, self.code)


@dataclass(frozen=True)
class Facts:
    """Short texts by their headings, under an optional title."""

    texts: Mapping[str, str]
    title: str = ""

    def html(self) -> str:
        """Return the block as HTML."""
        title = markup.element("h3", self.title) if self.title else ""
        return title + markup.facts(self.texts)


@dataclass(frozen=True)
class Links:
    """The addresses of other pages, by name."""

    addresses: Mapping[str, str]

    def html(self) -> str:
        """Return the block as HTML."""
        return markup.links(self.addresses)


@dataclass(frozen=True)
class Table:
    """A table whose numbers are already text."""

    cells: markup.Cells
    caption: str

    def html(self) -> str:
        """Return the block as HTML."""
        return markup.table(self.cells, self.caption)


@dataclass(frozen=True)
class Picture:
    """A figure, which may still be on its way to SVG."""

    drawing: Drawing
    caption: str

    def html(self) -> str:
        """Return the block as HTML."""
        return markup.image(self.drawing.finish(), self.caption)


type Block = Paragraph | Remark | Facts | Links | Table | Picture
type Blocks = Iterator[Block]


def remark(finding: Finding) -> Remark:
    """Return a finding, with its code."""
    return Remark(finding.severity, str(finding), finding.code)


def table(frame: pd.DataFrame, caption: str | None = None) -> Table:
    """Return a table; by default its own description is the caption."""
    if caption is None:
        caption = str(frame.attrs.get("description", ""))
    if len(frame) > _MOST_ROWS:
        caption += f" The first {_MOST_ROWS} of {len(frame):,} rows."
    return Table(table_cells(frame.head(_MOST_ROWS)), caption)


def figure(plot: "Figure", caption: str) -> Picture:
    """Return a figure, and start to draw it."""
    return Picture(Drawing(plot), caption)


def column_text(values: Sequence[object], column: str = "") -> list[str]:
    """Write a column in one format: four significant digits, and no exponents if possible."""
    if column == "last":  # of a retrospective's years
        return [level_label(value) for value in values]
    sizes = [abs(float(x)) for x in values if isinstance(x, float | np.floating)]
    largest = max(filter(math.isfinite, sizes), default=0.0)
    is_tiny = 0 < largest < _PLAIN_RANGE[0] and column not in _DECIMALS
    with_exponent = is_tiny or largest >= _PLAIN_RANGE[1]
    return [_cell_text(value, with_exponent, _DECIMALS.get(column)) for value in values]


def _cell_text(value: object, with_exponent: bool, decimals: int | None) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is pd.NA:
        return "–"
    if not isinstance(value, float | np.floating):
        return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
    number = float(value)
    if math.isnan(number):
        return "–"
    if math.isinf(number):
        return "∞" if number > 0 else "-∞"
    if number == 0 and decimals is None:
        return "0"
    scientific = f"{number:.{_SIGNIFICANT_DIGITS - 1}e}"
    if with_exponent:
        return scientific
    if decimals is None:
        # The exponent is read after rounding, which takes 9.9996 to 10.00.
        exponent = int(scientific.partition("e")[2])
        decimals = min(max(_SIGNIFICANT_DIGITS - 1 - exponent, 0), _MOST_DECIMALS)
    return f"{number:z,.{decimals}f}"


def table_cells(frame: pd.DataFrame) -> markup.Cells:
    """Return a table's headings and rows as text."""
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.index.tolist()]
    headings = [str(name or "") for name in frame.index.names] + list(map(str, frame.columns))
    columns = [column_text(values.tolist(), str(name)) for name, values in frame.items()]
    rows = [
        [*map(level_label, label), *(column[row] for column in columns)]
        for row, label in enumerate(labels)
    ]
    return markup.Cells(headings, rows, frame.index.nlevels)
