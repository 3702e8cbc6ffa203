"""Timing, the real data, and tables in Markdown."""

import json
import os
import statistics
import time
from pathlib import Path

import pandas as pd

from cpgbayes.cli.inputs import keep_rows

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("CPGBAYES_DATA", ROOT.parent / "shared" / "data"))


def data_file(name):
    if not (DATA / name).exists():
        raise SystemExit(f"This needs {name}. Set CPGBAYES_DATA to the folder that holds it.")
    return DATA / name


def read(name):
    return pd.read_csv(data_file(name))


def reference(file):
    """Yield the name, the entry and the table of each fit in a file of reference results."""
    for name, entry in json.loads(data_file(f"../reference/{file}").read_text()).items():
        table = read(entry["data"])
        yield name, entry, keep_rows(table, entry["rows"]) if "rows" in entry else table


def timed(function, repeats=5):
    """Return the median seconds of calls after a first one, and the last result."""
    result, times = function(), []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return statistics.median(times), result


def duration(seconds):
    if seconds < 1e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def markdown(frame, digits=3):
    rows = [
        [f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in [frame.columns, *frame.itertuples(index=False)]
    ]
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    print(lines[0], "|---" * frame.shape[1] + "|", *lines[1:], "", sep="\n", flush=True)
