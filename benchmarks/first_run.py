"""Whole processes, with an empty compile cache and then a warm one."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

import cpgbayes as cpg
from benchmarks.common import duration, markdown

FIT = ["-m", "cpgbayes", "fit", "hauls.csv"]
MLE = ["--method", "mle", "--no-report"]
FORMULA = "catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)"
# Each list shares one cache, which starts empty.
RUNS = [
    {"`import cpgbayes`": ["-c", "import cpgbayes"]},
    {
        "A small MLE from the command, no report": [*FIT, FORMULA, *MLE],
        "Then another Tweedie model": [*FIT, f"{FORMULA} + stratum + (1|stratum:year)", *MLE],
    },
    {"`cpgbayes demo`": ["-m", "cpgbayes", "demo"]},
]


def seconds(arguments, folder):
    started = time.perf_counter()
    environment = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/cache"}
    subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
    )
    return duration(time.perf_counter() - started)


if __name__ == "__main__":
    lines = []
    for runs in RUNS:
        with tempfile.TemporaryDirectory() as folder:
            cpg.datasets.longline(hauls=500).to_csv(f"{folder}/hauls.csv", index=False)
            lines += [(name, seconds(x, folder), seconds(x, folder)) for name, x in runs.items()]
    markdown(pd.DataFrame(lines, columns=["Process", "First time", "Again"]))
