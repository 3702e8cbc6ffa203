"""What a report is made of. Blocks hold plain text; the template escapes it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpgbayes.formulas.factors import level_label
from cpgbayes.reporting.drawing import Drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 300


@dataclass(frozen=True)
class Block:
    """A ``text``, ``note``, ``warning``, ``facts``, ``links``, ``table`` or ``figure``."""

    kind: str
    text: str = ""
    content: Any = field(default=None, repr=False)


def cell_text(value: Any, column: str = "") -> str:
    """Write a value as a reader wants it: four significant digits, and no exponent if possible."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is pd.NA:
        return "–"
    if column == "last":  # of a retrospective's years
        return level_label(value)
    if not isinstance(value, float | np.floating):
        return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
    value = float(value)
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "-∞"
    if column in ("loglik", "aic", "elpd", "aic_difference", "elpd_difference"):
        return f"{value:,.2f}"
    if column == "r_hat":
        return f"{value:.3f}"
    if 1000 <= abs(value) < 1e9 or column in ("ess_bulk", "records", "with_catch") or value == 0:
        return f"{value:,.0f}"
    return f"{value:#.4g}".removesuffix(".")


def table_cells(frame: pd.DataFrame) -> tuple[list[str], list[list[str]], int]:
    """Return a table's headings and rows as text, and how many leading columns are labels."""
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.index.tolist()]
    headings = [str(name or "") for name in frame.index.names] + list(map(str, frame.columns))
    rows = [
        [*map(level_label, label), *map(cell_text, values, frame.columns)]
        for label, values in zip(labels, frame.itertuples(index=False, name=None), strict=True)
    ]
    return headings, rows, frame.index.nlevels


def table(frame: pd.DataFrame, caption: str | None = None) -> Block:
    """Return a table; by default its own description is the caption."""
    caption = frame.attrs.get("description", "") if caption is None else caption
    if len(frame) > _MOST_ROWS:
        caption += f" The first {_MOST_ROWS} of {len(frame):,} rows."
    return Block("table", caption, table_cells(frame.head(_MOST_ROWS)))


def figure(plot: "Figure", caption: str) -> Block:
    """Return a figure."""
    return Block("figure", caption, Drawing(plot))
