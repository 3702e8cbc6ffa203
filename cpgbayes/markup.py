"""Plain text set in HTML, for the report and for notebooks.

Every function here escapes what it is given, so a column's name, a level or a formula stays text.
"""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

# A notebook's page is not ours, so the rules are confined to our class. They set no colour of text
# and only tints that show the page through, which suits a light theme and a dark one alike.
_NOTEBOOK_STYLE = """
.cpgbayes { max-width: 60rem; line-height: 1.4; overflow-wrap: anywhere; }
.cpgbayes dl {
  display: grid; grid-template-columns: max-content 1fr; gap: .1em 1.2em; margin: 0 0 .6em;
}
.cpgbayes dl dt, .cpgbayes dl dd {
  float: none; width: auto; margin: 0; padding: 0; font-weight: normal;
}
.cpgbayes dl dt, .cpgbayes caption, .cpgbayes p code { opacity: .75; }
.cpgbayes p { margin: .4em 0; text-align: left; }
.cpgbayes p code { background: none; color: inherit; font-size: .85em; white-space: nowrap; }
.cpgbayes .note, .cpgbayes .warning {
  padding: .3em .7em; border-left: 4px solid #2b8fcb; background: #2b8fcb1f;
}
.cpgbayes .warning { border-color: #e06c0f; background: #e06c0f26; }
.cpgbayes .scroll { max-height: 32em; overflow: auto; margin-top: .6em; }
.cpgbayes table {
  border-collapse: collapse; margin: 0; color: inherit; font-variant-numeric: tabular-nums;
}
.cpgbayes caption { caption-side: top; text-align: left; color: inherit; padding: 0 0 .3em; }
.cpgbayes th, .cpgbayes td {
  padding: .15em .6em; text-align: right; white-space: nowrap; border-bottom: 1px solid #8884;
}
.cpgbayes th.name { text-align: left; }
.cpgbayes tbody th { font-weight: normal; }
"""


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
    headings = [element("th", text, 'scope="col" class="name"') for text in cells.headings[:count]]
    headings += [element("th", text, 'scope="col"') for text in cells.headings[count:]]
    lines = ['<div class="scroll"><table>']
    if caption:
        lines.append(element("caption", caption))
    lines.append(f"<thead>{_row(headings)}</thead><tbody>")
    for row in cells.rows:
        labels = [element("th", text, 'scope="row" class="name"') for text in row[:count]]
        lines.append(_row([*labels, *(element("td", text) for text in row[count:])]))
    lines.append("</tbody></table></div>")
    return "\n".join(lines)


def for_notebook(parts: Iterable[str]) -> str:
    """Join pieces of HTML from this module into the output of one cell."""
    # The last two classes stop MathJax from setting a name such as $x$ as mathematics.
    opening = '<div class="cpgbayes tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, f"<style>{_NOTEBOOK_STYLE}</style>", *parts, "</div>"])


def _row(elements: Iterable[str]) -> str:
    return f"<tr>{''.join(elements)}</tr>"
