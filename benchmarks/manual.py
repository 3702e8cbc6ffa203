"""Run the manual's examples, and rewrite the output and the figures that its pages show.

    python -m benchmarks.manual                  every page that shows output
    python -m benchmarks.manual fields smooths   these pages

A page's `python` blocks run in order, in one namespace and an empty folder; `py` blocks never run.
To show what a block prints, follow it with an empty `output` block. An `sh` block that is followed
by one runs too, as the `cpgbayes` command. To show a figure, save it as `NAME.png` in the example
and link `figures/NAME.png`. tests/test_docs.py holds the pages to what their examples print.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cpgbayes.cli import main as run_command
from cpgbayes.errors import FitWarning

DOCS = Path(__file__).resolve().parents[1] / "docs"
WIDTH = 88
MOST_FIGURE_BYTES = 60_000
# A shown number may be off by this share. Sampling differs between machines, if only by rounding.
TOLERANCE = 0.1

_EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```output\n(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")
_YEAR = re.compile(r"(19|20)\d\d")
_DURATION = re.compile(r" in [\d.]+ s\b")


@dataclass(frozen=True)
class Example:
    """A block that was run. `shown` is the page's output for it, which lies at `span`."""

    code: str
    printed: str
    shown: str | None
    span: tuple[int, int]


def run_examples(text: str, name: str) -> Iterator[Example]:
    """Run a page's blocks in the working folder."""
    namespace: dict[str, object] = {"__name__": "example"}
    for block in _EXAMPLE.finditer(text):
        code = block["code"]
        if block["language"] == "sh" and block["shown"] is None:
            continue
        with _captured() as printed:
            if block["language"] == "python":
                # Blank lines in front give a traceback the page's own line numbers.
                padding = "\n" * text.count("\n", 0, block.start("code"))
                exec(compile(padding + code, name, "exec"), namespace)
            else:
                arguments = shlex.split(code.replace("\\\n", " "))[1:]
                if run_command(arguments) != 0:
                    raise RuntimeError(f"In {name}, this command failed: {code}")
        yield Example(code, _wrapped(printed.getvalue()), block["shown"], block.span("shown"))


@contextlib.contextmanager
def _captured() -> Iterator[io.StringIO]:
    """Collect what is printed, with its tables rounded, and each `FitWarning` in its turn."""
    printed = io.StringIO()

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if issubclass(category, FitWarning):
            print(f"FitWarning: {message}", file=printed)

    tables = {"display.float_format": _rounded, "display.width": WIDTH, "display.max_columns": 20}
    with (
        contextlib.redirect_stdout(printed),
        pd.option_context(tables),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show
        yield printed


def _rounded(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 1000 else f"{value:.0f}"


def _wrapped(printed: str) -> str:
    """Break long sentences, so that the page need not scroll sideways."""
    lines = []
    for line in printed.rstrip().splitlines():
        is_table = "  " in line.strip()
        if is_table or len(line) <= WIDTH:
            lines.append(line.rstrip())
        else:
            lines += textwrap.wrap(line, WIDTH, break_long_words=False, break_on_hyphens=False)
    return "".join(f"{line}\n" for line in lines)


def agrees(shown: str, printed: str) -> bool:
    """Say whether two outputs have the same words and years, and nearly the same other numbers."""
    shown = _DURATION.sub("", shown)
    printed = _DURATION.sub("", printed)
    if _words(shown) != _words(printed):
        return False
    actual = iter(_NUMBER.findall(printed))
    for line in shown.splitlines():
        numbers = _NUMBER.findall(line)
        # An interval's end near zero is only as precise as the rest of its row.
        largest = max((abs(_value(text)) for text in numbers if "." in text), default=0.0)
        for text in numbers:
            allowed = TOLERANCE * max(abs(_value(text)), largest / 4) + _last_digit(text)
            if _YEAR.fullmatch(text):
                allowed = 0
            if abs(_value(next(actual)) - _value(text)) > allowed:
                return False
    return True


def _words(output: str) -> list[str]:
    """Return the words, with each number as `#`, and without the rules of a table."""
    return _NUMBER.sub("#", output).replace("─", "").split()


def _value(number: str) -> float:
    return float(number.replace(",", ""))


def _last_digit(number: str) -> float:
    """Return a little over one unit of the last digit that is written."""
    digits, _, exponent = number.partition("e")
    decimals = len(digits.partition(".")[2])
    return 1.01 * 10.0 ** (int(exponent or 0) - decimals)


def shown_figures(text: str) -> list[str]:
    """Return the files under figures/ that a page shows and that its own examples save."""
    linked = re.findall(r"\]\(figures/([\w-]+\.png)\)", text)
    code = "".join(block["code"] for block in _EXAMPLE.finditer(text))
    return [name for name in linked if f'"{name}"' in code]


def refresh(page: Path) -> None:
    """Rewrite one page's output, and its figures."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        examples = list(run_examples(text, page.name))
        for name in shown_figures(text):
            _shrink(Path(name), DOCS / "figures" / name)
    # From the end, so that the earlier spans still hold.
    for example in reversed(examples):
        if example.shown is not None:
            start, end = example.span
            text = text[:start] + example.printed + text[end:]
    page.write_text(text, "utf-8", newline="\n")


def _shrink(source: Path, target: Path) -> None:
    """Copy a PNG without its white margins, and with the most colours that keep it small."""
    from PIL import Image, ImageOps

    target.parent.mkdir(exist_ok=True)
    with Image.open(source) as image:
        pixels = image.convert("RGB")
    pixels = ImageOps.expand(pixels.crop(ImageOps.invert(pixels).getbbox()), 8, "white")
    for colours in (256, 128, 64, 32):
        pixels.quantize(colours, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
        if target.stat().st_size <= MOST_FIGURE_BYTES:
            return
    raise ValueError(f"{target.name} is over {MOST_FIGURE_BYTES:,} bytes. Draw fewer panels.")


if __name__ == "__main__":
    pages = [DOCS / f"{name}.md" for name in sys.argv[1:]]
    if not pages:
        pages = [x for x in sorted(DOCS.glob("*.md")) if "```output" in x.read_text("utf-8")]
    for page in pages:
        print(page.name, flush=True)
        refresh(page)
