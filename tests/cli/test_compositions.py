"""The command's compositions, on a simulated survey."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.cli import main

FORMULA = "count ~ 0 + C(year):C(age) + offset(log(swept_km2)) + field(X, Y, group=age)"
CELLS = cpg.datasets.survey_grid().iloc[::9].assign(km2=144.0)
OVER_GRID = "--index year --grid cells.csv --grid-weights km2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    aged = cpg.datasets.aged_survey(tows=120, years=3, ages=3)
    aged.assign(age=aged["age"].map({1: "9", 2: "10", 3: "11+"})).to_csv("aged.csv", index=False)
    CELLS.to_csv("cells.csv", index=False)


def fit(options):
    common = "--family negbinomial --vertices 30 --method mle --seed 1 --out out"
    return main(["fit", "aged.csv", FORMULA, *f"{common} {options}".split()])


@pytest.mark.usefixtures("undrawn")
def test_the_files_and_the_report_hold_the_fits_composition():
    assert fit(f"{OVER_GRID} --composition age --fleet 2 --relative geometric") == 0
    saved = cpg.load("out/mle.nc")
    expected = saved.composition("year", "age", grid=CELLS, weights="km2")
    written = pd.read_csv("out/composition.csv", index_col=[0, 1])
    assert written.index.equals(expected.index)
    assert_allclose(written[expected.columns], expected)
    covariance = pd.read_csv("out/composition_covariance.csv", index_col=[0, 1])
    assert_allclose(np.diag(covariance), expected["se"] ** 2)

    rows = np.loadtxt("out/stock_synthesis_composition.txt")
    assert rows[0, :8].tolist() == [2015, 7, 2, 0, 0, 1, -1, -1]
    assert_allclose(rows[:, 8], expected["sample_size"].iloc[::3], rtol=1e-6)
    assert_allclose(rows[:, 9:].ravel(), expected["estimate"], rtol=1e-6)
    assert "3 age bins: 9 10 11\n" in Path("out/stock_synthesis_composition.txt").read_text()
    index_rows = np.loadtxt("out/stock_synthesis.txt")
    assert_allclose(index_rows[:, 3], expected["total"].groupby("year").sum(), rtol=1e-6)

    page = Path("out/report.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[:4] == ["Verdict", "Index", "Composition", "Maps"]
    assert f">{100 * expected.loc[(2016, '11+'), 'estimate']:.1f}<" in page
    assert "[section-incomplete]" not in page
    assert "[category-unset]" not in page


def test_a_model_file_asks_for_lengths_of_two_sexes_and_stale_files_do_not_linger():
    Path("model.toml").write_text(
        'data = { simulated = "aged_survey", simulation = { tows = 60, years = 2, ages = 4 } }\n'
        'model = { formula = "count ~ C(year) * C(age)", family = "poisson" }\n'
        'index = { by = "year", fleet = 3 }\n'
        'composition = { category = "age", kind = "length", bins = [2, 3], sexes = 2, sex = 2 }'
    )
    assert main(["run", "model.toml", "--out", "out", "--method", "mle", "--no-report"]) == 0
    counts = cpg.datasets.aged_survey(tows=60, years=2, ages=4).query("year == 2015")
    small = counts.query("age <= 2")["count"].sum() / counts["count"].sum()
    expected = [2015, 7, 3, 2, 0, counts["count"].sum(), 0, 0, small, 1 - small]
    assert_allclose(pd.read_csv("out/stock_synthesis_composition.csv").iloc[0], expected, rtol=1e-3)
    assert fit(f"{OVER_GRID} --sum-over age --no-report") == 0
    assert not list(Path("out").glob("*composition*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (OVER_GRID, "--sum-over age or --composition age"),
        ("--composition age", "add --index year"),
        (f"{OVER_GRID} --composition length", "'length' is not one"),
        (f"{OVER_GRID} --sum-over age --sexes 2", "add --composition"),
        (f"{OVER_GRID} --composition age --bins 9:11", "add --fleet"),
        (f"{OVER_GRID} --composition age --fleet 1 --bins 9:15", "would fall in several"),
    ],
)
def test_a_slip_is_refused_before_any_fit(options, message, capsys):
    assert fit(options) == 2
    assert message in capsys.readouterr().err
    assert not Path("out/mle.nc").exists()
