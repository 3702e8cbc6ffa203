"""The saved fit of format 3 in `fixtures`, which has coded findings and a term added in PyMC.

It was written from simulated data with ``python -m tests.storage.format_3``, and must never be
written again.
"""

import json
from pathlib import Path

from tests.bridge.test_extra import GRID, pair

FILE = Path(__file__).parent / "fixtures" / "format-3-extra-nuts.nc"
ANSWERS = FILE.with_name("format-3.json")


def answers(fit):
    index = fit.index("year", grid=GRID, weights="km2")[["estimate", "se"]]
    findings = [[finding.code, dict(finding.details)] for finding in fit.result.findings]
    return {"index": index.to_numpy().tolist(), "findings": findings}


if __name__ == "__main__":
    _, fit = pair("levels")
    fit.save(FILE)
    ANSWERS.write_text(json.dumps(answers(fit)) + "\n", "utf-8")
