"""The command, as a user runs it."""

import base64
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.cli import main
from tests import zoo

MODELS = Path(__file__).parents[2] / "models"
QUICK = ["--method", "mle", "--no-report"]
TOML = '[data]\nfile = "hauls.csv"\n[model]\nformula = "catch ~ C(year)"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zoo.table().to_csv("hauls.csv", index=False)


def fit(*options, formula=zoo.MIXED):
    return main(["fit", "hauls.csv", formula, "--out", "out", *options])


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_help_and_import_load_nothing_heavy():
    script = """
import sys, cpgbayes, cpgbayes.cli
try:
    cpgbayes.cli.main(["fit", "--help"])
except SystemExit:
    assert not {"numba", "pandas", "pymc", "matplotlib", "threadpoolctl"} & set(sys.modules)
cpgbayes.cli.main(["fit", "hauls.csv", "catch ~ 1", "--method", "mle", "--no-report"])
assert not {"pymc", "pytensor", "matplotlib"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--index COLUMN" in done.stdout


def test_the_demo_recovers_its_simulated_index(capsys):
    assert main(["demo"]) == 0
    index = pd.read_csv("cpgbayes-demo/index.csv")
    truth = pd.Series(cpg.datasets.longline().attrs["truth"]["index"])
    assert truth.between(index["lower"], index["upper"]).mean() > 0.8
    assert {"report.html", "summary.csv", "mle.nc", "nuts.nc"} < set(contents("cpgbayes-demo"))
    assert_allclose(index["truth"], truth)
    printed, page = capsys.readouterr().out, Path("cpgbayes-demo/report.html").read_text("utf-8")
    assert "simulated" in printed
    for text in (printed, page):
        assert all(word in text for word in ("truth", "true index is inside", f"{truth[0]:.3f}"))
    assert b"True index" in base64.b64decode(re.findall('base64,([^"]+)', page)[0])


def test_strict_writes_the_outputs_and_then_fails():
    plain = ["--index", "year", *QUICK]
    assert fit(*plain, "--strict") == 0
    zoo.table().eval("catch = catch * (year != 2003)").to_csv("hauls.csv", index=False)
    assert fit(*plain, "--strict") == 1
    assert pd.read_csv("out/index.csv")["estimate"][2] == 0
    assert fit(*plain) == 0
    Path("model.toml").write_text("strict = true\n" + TOML)
    assert main(["run", "model.toml", *QUICK]) == 1


def test_stock_synthesis_gets_the_unscaled_index_in_a_file_that_it_reads(capsys):
    zoo.table().eval("catch = catch * (year != 2003) / 1e9").to_csv("hauls.csv", index=False)
    assert fit(*QUICK, "--index", "year", "--relative", "2001", "--fleet", "2") == 0
    with pytest.warns(cpg.FitWarning, match="2003"):
        index = cpg.load("out/mle.nc").index("year").drop(2003)
    expected = [[year, 7, 2, row["estimate"], row["cv"]] for year, row in index.iterrows()]
    assert_allclose(np.loadtxt("out/stock_synthesis.txt"), expected, rtol=1e-6)
    assert_allclose(pd.read_csv("out/stock_synthesis.csv"), expected, rtol=1e-6)
    printed = capsys.readouterr()
    assert re.search(r"omit year 2003.*\[zero-years-omitted\]", printed.err)
    assert "[separation]" in printed.out


def test_options_reach_the_model_and_the_tables():
    options = "--index year --at depth=100 --fixed p=1.4 --fleet 2 --reml --seed 7"
    assert (
        fit(
            *QUICK,
            *options.split(),
            "--rows",
            "vessel != 'A'",
            "--prior",
            "depth=Normal(mu=0, sigma=2)",
        )
        == 0
    )
    model = zoo.model("tweedie", data=zoo.table().query("vessel != 'A'"), fixed={"p": 1.4})
    expected = model.fit("mle", reml=True).index("year", at={"depth": 100})
    assert_allclose(
        pd.read_csv("out/index.csv", index_col=0)[expected.columns], expected, rtol=1e-6
    )
    assert_allclose(pd.read_csv("out/stock_synthesis.csv")["obs"], expected["estimate"], rtol=1e-6)
    saved = cpg.load("out/mle.nc")
    assert (saved.seed, saved.model.priors["depth"]) == (7, cpg.Prior("Normal", sigma=2))


def test_strata_are_summed_over_a_file_of_areas(capsys):
    tows = cpg.datasets.strata()
    tows.to_csv("hauls.csv", index=False)
    areas = tows.groupby("stratum")["area"].first()
    areas.to_csv("areas.csv")
    assert (
        fit(
            *QUICK,
            "--model",
            "rlol",
            "--effort",
            "effort",
            "--areas",
            "areas.csv",
            formula="weight_kg",
        )
        == 0
    )
    expected = cpg.load("out/mle.nc").total(areas)["estimate"]
    assert_allclose(pd.read_csv("out/total.csv")["estimate"], expected)
    assert "Warning" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("I(catch - 1) ~ 1", [], "negative"),
        ("catch ~ dept", [], "Did you mean 'depth'"),
        ("catch ~ C(year", [], "C(year"),
        ("catch ~ C(year)", ["--index", "yaer"], "Did you mean 'year'"),
        ("catch ~ C(year)", ["--method", "nutz"], "Did you mean 'nuts'"),
        ("catch ~ C(year)", ["--relative", "2001"], "--index"),
        ("catch ~ C(year)", ["--summand", "~ 1"], "summand"),
        ("catch ~ C(year)", ["--fixed", "p"], "NAME=VALUE"),
        ("catch ~ C(year)", ["--draws", "0"], "draws"),
        ("catch ~ C(year)", ["--out", "hauls.csv"], "Cannot write"),
    ],
)
def test_bad_input_is_named_without_a_traceback(formula, options, words, capsys):
    assert fit(*options, formula=formula) == 2
    error = capsys.readouterr().err
    assert words in error
    assert "Traceback" not in error


def test_errors_name_the_line_of_the_file_and_options_get_suggestions(capsys):
    Path("hauls.csv").write_text("Survey\n\ncatch,x\n1,1\n-2,2\n0,3\n")
    assert fit(formula="catch ~ x") == 2
    assert "row 5" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        fit("--indx", "year")
    assert "Did you mean '--index'" in capsys.readouterr().err


def test_users_text_is_neither_markup_nor_a_spreadsheet_formula(capsys):
    levels = dict(zip("ABCD", ["[red]", "=1+1", "<b>A</b>", "x\x1b[2J"], strict=True))
    zoo.table().replace({"vessel": levels}).to_csv("hauls.csv", index=False)
    assert fit(*QUICK, "--index", "vessel", formula="catch ~ vessel") == 0
    printed = capsys.readouterr().out
    assert all(level in printed for level in ["[red]", "=1+1", "<b>A</b>", r"x\x1b[2J"])
    assert "\n'=1+1," in Path("out/index.csv").read_text("utf-8-sig")


@pytest.mark.parametrize("error", [KeyboardInterrupt, cpg.InputError("no report")])
def test_a_failed_run_keeps_its_fits_and_the_earlier_results(error, monkeypatch, capsys):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("cpgbayes.reporting.page.write_report", fail)
    assert fit("--method", "mle", "--index", "year") != 0
    earlier = contents()
    assert cpg.load("out/mle.nc").converged
    assert fit("--method", "map", formula=zoo.FIXED) != 0
    assert contents() == earlier
    assert cpg.load("out/unfinished/map.nc").method == "map"
    assert "kept in" in capsys.readouterr().err
    assert fit("--method", "map", "--no-report", formula=zoo.FIXED) == 0
    assert set(contents()) == {"map.nc", "summary.csv"}
    assert contents("out/previous")["mle.nc"] == earlier["mle.nc"]


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.toml")), ids=lambda path: path.stem)
def test_each_model_file_runs_or_says_where_to_get_its_data(path, capsys):
    code = main(["run", str(path), *QUICK])
    printed = capsys.readouterr()
    if "source =" in path.read_text():
        assert code == 2
        assert "--data FILE" in printed.err
        assert "R package" in printed.err
    else:
        assert code == 0
        assert cpg.load("cpgbayes-results/mle.nc").converged


def test_a_model_file_takes_its_data_from_the_command(shared):
    data = str(shared / "data" / "tiger_flathead.csv")
    assert (
        main(["run", str(MODELS / "foster-bravington-flathead.toml"), "--data", data, *QUICK]) == 0
    )
    assert cpg.load("cpgbayes-results/mle.nc").loglik == pytest.approx(-462.997448, abs=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_model_files_are_read_as_editors_save_them(encoding, capsys):
    Path("in").mkdir()
    text = 'title = "Pêche"\n' + TOML.replace("hauls.csv", "../hauls.csv")
    Path("in/model.toml").write_text(text, encoding, newline="\r\n")
    assert main(["run", "in/model.toml", *QUICK]) == 0
    printed = capsys.readouterr()
    assert "Pêche" in printed.out
    assert ("[encoding-guessed]" in printed.err) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TOML + 'famly = "gamma"', "Did you mean 'family'"),
        (TOML + "seed = 1", "goes under [fit]"),
        (TOML + "[fit]\nseed = '1'", "seed must be a whole number"),
        (TOML + "family = “gamma”", "straight quotes"),
        (TOML.replace("C(year)", "__import__('os')"), "__import__"),
        (TOML + "functions = {}", "functions"),
        (TOML + "[rivals.x]\nformla = 'y'", "Did you mean 'formula'"),
        ("format = 2\n" + TOML, "Upgrade"),
        ("", "needs its data"),
    ],
)
def test_bad_model_files(text, words, capsys):
    Path("model.toml").write_text(text, "utf-8")
    assert main(["run", "model.toml", *QUICK]) == 2
    assert words in capsys.readouterr().err


def test_a_model_file_of_the_first_release_gives_its_numbers():
    assert main(["run", str(Path(__file__).parent / "files" / "format-1.toml"), *QUICK]) == 0
    index = pd.read_csv("cpgbayes-results/index.csv")
    assert_allclose(index["estimate"], [1.275314, 1.597244, 1.439761, 0.641952], rtol=1e-4)
    assert_allclose(index["se"], [0.092293, 0.099901, 0.097371, 0.053817], rtol=1e-3)
