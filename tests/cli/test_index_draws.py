"""The index's draws for an assessment, and the bases of a relative index."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.cli import main
from tests import zoo


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zoo.table().to_csv("hauls.csv", index=False)


def fit(options, formula="catch ~ C(year)", method="mle"):
    common = f"--out out --no-report --seed 1 --cores 1 --method {method} {options}"
    return main(["fit", "hauls.csv", formula, *common.split()])


def read(name):
    return pd.read_csv(f"out/{name}.csv")


@pytest.mark.parametrize(
    ("method", "centre", "rtol"), [("mle", "median", 0.01), ("ep", "mean", 1e-9)]
)
def test_the_draws_agree_with_the_table_before_and_after_rescaling(method, centre, rtol, capsys):
    assert fit("--index year --relative 2001:2002 --index-draws", method=method) == 0
    draws = read("index_draws")
    assert list(draws) == ["chain", "draw", "year", "absolute", "relative", "method"]
    assert set(draws["method"]) == {method}
    found = draws.groupby("year")[["absolute", "relative"]].agg(centre)
    assert_allclose(found["relative"], read("index")["estimate"], rtol)
    assert_allclose(found["absolute"], cpg.load(f"out/{method}.nc").index("year")["estimate"], rtol)
    by_draw = draws.pivot(index="draw", columns="year")
    base = by_draw["absolute"][[2001, 2002]].mean(axis=1)
    assert_allclose(by_draw["relative"], by_draw["absolute"].div(base, axis=0))
    assert "The chance that the index in 2004 is below" in capsys.readouterr().out


def test_a_model_file_asks_for_draws_by_stratum_and_stale_draws_do_not_linger(capsys):
    Path("model.toml").write_text(
        'data.file = "hauls.csv"\nmodel.formula = "catch ~ C(year) + vessel"\n'
        'index = { by = "year", stratum = "vessel", relative = [2001, 2003], draws = true }'
    )
    assert main(["run", "model.toml", "--out", "out", "--method", "mle", "--no-report"]) == 0
    draws = read("index_draws")
    assert draws.groupby(["vessel", "year"]).size().tolist() == [4000] * len(read("index"))
    assert draws.query("year in (2001, 2003)")["relative"].mean() == pytest.approx(1)
    assert "below half of it" in capsys.readouterr().out
    assert fit("--index year") == 0
    assert not Path("out/index_draws.csv").exists()
    assert Path("out/previous/index_draws.csv").exists()


@pytest.mark.parametrize(("kind", "response"), [("rlol", "weight_kg"), ("rdlol", "count")])
def test_the_strata_of_rlol_and_rdlol_are_their_index(kind, response):
    tows = cpg.datasets.strata(kind == "rdlol", strata=10)
    tows.to_csv("hauls.csv", index=False)
    tows.groupby("stratum")["area"].first().to_csv("areas.csv")
    assert fit(f"--model {kind} --effort effort --areas areas.csv --index-draws", response) == 0
    found = read("index_draws").groupby("stratum")["absolute"].quantile([0.025, 0.975]).unstack()
    table = read("strata").query("quantity == 'biomass'")
    assert_allclose(found, table[["lower", "upper"]], rtol=0.15, atol=0.01 * table["upper"].max())


def test_a_value_without_a_bound_has_empty_cells_and_a_warning(capsys):
    # The only vessel of 2004 never caught anything, so that year's index is unknown.
    table = zoo.table().assign(vessel=lambda x: np.where(x["year"] == 2004, "new", "old"))
    table.loc[table.index[table["year"] == 2001][:3], "vessel"] = "new"
    table.eval("catch = catch * (vessel == 'old')").to_csv("hauls.csv", index=False)
    assert fit("--index year --index-draws", "catch ~ C(year) + vessel") == 0
    last = read("index_draws").query("year == 2004")["absolute"]
    assert last.isna().all()
    assert "empty cells for year 2004" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "period"), [("mean", [2001, 2002, 2003, 2004]), ("2001,2003", [2001, 2003])]
)
def test_an_index_over_a_mean_has_a_retrospective(text, period):
    assert fit(f"--index year --relative {text} --retrospective 1") == 0
    assert read("index").set_index("year")["estimate"][period].mean() == pytest.approx(1)
    assert len(read("retrospective")) == 1


def test_a_level_whose_name_looks_like_a_period_is_still_a_base():
    zoo.table().replace({"vessel": {"B": "1:2"}}).to_csv("hauls.csv", index=False)
    assert fit("--index vessel --relative 1:2", "catch ~ vessel") == 0
    assert read("index").set_index("vessel").at["1:2", "estimate"] == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--index-draws", "add --index year"),
        ("--index year --relative 2001:2009", "not 2005"),
        ("--index year --relative 2003:2004 --retrospective 1", "peeled off"),
        ("--index year --method prior", "model.fit('prior')"),
        ("--index draw --index-draws", "Rename"),
    ],
)
def test_bad_requests_are_refused_before_any_fit(options, words, capsys):
    zoo.table().eval("draw = depth > 150").to_csv("hauls.csv", index=False)
    assert fit(options, "catch ~ C(year) + draw") == 2
    assert words in capsys.readouterr().err
    assert not Path("out").exists()
