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

from cpgbayes.findings import Finding, findings_to, with_code
from cpgbayes.reporting.blocks import table_cells

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_MOST_ROWS = 100
# A finding's advice names the library's calls. By its code, these are the flags for the same.
_FLAGS = {
    "range-too-short": "--vertices and --mesh-sensitivity",
    "neighbours-alike": "--vertices and --mesh-sensitivity",
    "misfit": "--family, which can compare several",
    "category-unset": "--composition, --sum-over and --at",
}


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


def say_finding(finding: Finding, *, stderr: bool = False) -> None:
    """Print a finding between its severity and its code."""
    text = f"{finding.severity.capitalize()}: {with_code(finding)}"
    # The flag for a misfit compares whole models, which is no help to one kind of record.
    if finding.advice and finding.code in _FLAGS and "kind" not in finding.details:
        text += f"\n  In this command, see {_FLAGS[finding.code]}."
    say(text, "yellow" if finding.is_warning else "", stderr=stderr)


def show(title: str, frame: pd.DataFrame) -> None:
    """Print a table whole, however narrow the terminal."""
    headings, rows, label_count = table_cells(frame.head(_MOST_ROWS))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for number, heading in enumerate(headings):
        table.add_column(_text(heading), justify="left" if number < label_count else "right")
    for row in rows:
        table.add_row(*map(_text, row))
    say(f"\n{title}", "bold")
    Console(width=1000).print(table)
    if len(frame) > _MOST_ROWS:
        say(f"... and {len(frame) - _MOST_ROWS:,} more rows, in the CSV file.")
    if description := frame.attrs.get("description"):
        say(description)


@contextmanager
def printed_findings(earlier: Iterable[Finding] = ()) -> Iterator[list[Finding]]:
    """Print each new finding once, as it is issued, and yield a list of these and the `earlier`."""
    findings = list(earlier)

    def print_if_new(finding: Finding) -> None:
        if finding not in findings:
            findings.append(finding)
            say_finding(finding, stderr=True)

    with findings_to(print_if_new):
        yield findings
