"""Plain text set in HTML, for the report and for notebooks.

Every function here escapes what it is given, so a column's name, a level or a formula stays text.
"""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple


class Cells(NamedTuple):
    """A table as text. The first `label_count` columns name the rows."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    label_count: int


def element(tag: str, text: str, attributes: str = "") -> str:
    """Return an element that holds plain text. The `attributes` are ours, and are not escaped."""
    opening = f"{tag} {attributes}" if attributes else tag
    return f"<{opening}>{escape(text)}</{tag}>"


def remark(severity: str, text: str, code: str | None = None) -> str:
    """Return a ``warning`` or a ``note``, with its code if it has one."""
    # The word as well as the colour marks a warning.
    opening = "<strong>Warning.</strong> " if severity == "warning" else ""
    ending = "" if code is None else " " + element("code", f"[{code}]")
    return f'<p class="{escape(severity)}">{opening}{escape(text)}{ending}</p>'


def facts(texts: Mapping[str, str]) -> str:
    """Return texts beside their headings."""
    pairs = (element("dt", heading) + element("dd", text) for heading, text in texts.items())
    return f"<dl>{''.join(pairs)}</dl>"


def links(addresses: Mapping[str, str]) -> str:
    """Return a list of links, by their names."""
    items = (element("a", name, f'href="{escape(to)}"') for name, to in addresses.items())
    return f"<ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>"


def image(svg_base64: str, caption: str) -> str:
    """Return a figure that carries its own image."""
    source = f"data:image/svg+xml;base64,{svg_base64}"
    picture = f'<img alt="{escape(caption)}" src="{source}">'
    return f"<figure>{picture}{element('figcaption', caption)}</figure>"


def table(cells: Cells, caption: str = "") -> str:
    """Return a table that scrolls sideways where the page is too narrow for it."""
    count = cells.label_count
    headings = [element("th", text, 'scope="col" class="label"') for text in cells.headings[:count]]
    headings += [element("th", text, 'scope="col"') for text in cells.headings[count:]]
    lines = ['<div class="scroll"><table>']
    if caption:
        lines.append(element("caption", caption))
    lines.append(f"<thead>{_row(headings)}</thead><tbody>")
    for row in cells.rows:
        labels = [element("th", text, 'scope="row" class="label"') for text in row[:count]]
        lines.append(_row([*labels, *(element("td", text) for text in row[count:])]))
    lines.append("</tbody></table></div>")
    return "\n".join(lines)


def _row(elements: Iterable[str]) -> str:
    return f"<tr>{''.join(elements)}</tr>"
