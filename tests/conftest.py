import json
import os
from pathlib import Path

# Workers share two cores, so BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference results, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def shared_table(shared):
    return lambda name: pd.read_csv(shared / "data" / name)


@pytest.fixture(scope="session")
def reference_fits(shared):
    return json.loads((shared / "reference" / "fits.json").read_text())


@pytest.fixture
def undrawn(monkeypatch):
    """Spare a test that reads only a report's words the time of turning its figures into SVG."""
    monkeypatch.setattr("cpgbayes.reporting.drawing._svg", lambda plot: "undrawn")


@pytest.fixture
def reference(shared, shared_table):
    from cpgbayes.cli.inputs import keep_rows

    def load(file, name):
        entry = json.loads((shared / "reference" / file).read_text())[name]
        table = shared_table(entry["data"])
        return entry, keep_rows(table, entry["rows"]) if "rows" in entry else table

    return load
