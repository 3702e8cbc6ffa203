"""What the command prints. Users' text is never read as markup."""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cpgbayes.findings import Finding, findings_to
from cpgbayes.reporting.blocks import table_cells

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_MOST_ROWS = 100


def _text(words: str, style: str = "") -> Text:
    """Return text that any terminal can show, and that cannot command it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    visible = _CONTROL.sub(lambda found: repr(found[0])[1:-1], words)
    if not encoding.lower().startswith("utf"):
        visible = visible.replace("∞", "inf").replace("–", "-")
    return Text(visible.encode(encoding, "backslashreplace").decode(encoding), style)


def say(words: str, style: str = "", *, stderr: bool = False) -> None:
    """Print a paragraph."""
    console = Console(stderr=stderr)
    console.print(_text(words, style), soft_wrap=not console.is_terminal)


def show(title: str, frame: pd.DataFrame) -> None:
    """Print a table whole, however narrow the terminal."""
    headings, rows, labels = table_cells(frame.head(_MOST_ROWS))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, heading in enumerate(headings):
        table.add_column(_text(heading), justify="left" if place < labels else "right")
    for row in rows:
        table.add_row(*map(_text, row))
    say(f"\n{title}", "bold")
    Console(width=1000).print(table)
    if len(frame) > _MOST_ROWS:
        say(f"... and {len(frame) - _MOST_ROWS:,} more rows, in the CSV file.")
    if description := frame.attrs.get("description"):
        say(description)


@contextmanager
def plain_warnings(earlier: Iterable[str] = ()) -> Iterator[list[str]]:
    """Print each new `FitWarning` once, as a sentence, and yield the list of all."""
    told = list(earlier)

    def tell(finding: Finding) -> None:
        message = str(finding)
        if message not in told:
            told.append(message)
            say(f"Warning: {message}", "yellow", stderr=True)

    with findings_to(tell):
        yield told
