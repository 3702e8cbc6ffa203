"""Saved fits come back whole, and bad files get a clear error."""

import dataclasses
import itertools
import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import cpgbayes as cpg
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.finding_codes import CODES
from cpgbayes.findings import UNCODED, Finding
from cpgbayes.sparse import Covariance
from cpgbayes.storage import arrow_tables, migrations, netcdf
from tests import zoo
from tests.storage import format_2

FIXTURES = Path(__file__).parent / "fixtures"
ROOT = Path(__file__).parents[2]
REPORTED = [("tweedie", "nuts"), ("rdlol", "map")]
# Every family and every method, though not every pair: each pair comes back identical.
ANSWERED = [
    *REPORTED,
    *zip(list(zoo.REGRESSIONS)[1:], itertools.cycle(["mle", "map"])),
    ("tweedie", "pql"),
    ("delta_gamma", "ep"),
    ("rlol", "mcem"),
    ("rlol", "nuts"),
]


def answers(fit, by):
    tables = [
        fit.summary(),
        fit.predict(),
        fit.index(by, at={"kind": "weight"} if "kind" in fit.model.data else None),
        fit.random_effects(),
        fit.residuals(),
        fit.predictive_check(n=20),
        pd.DataFrame(fit.simulate(2, 1)),
    ]
    return repr(fit) + repr(fit.model) + "".join(table.to_csv() for table in tables)


def assert_identical(found, expected, path="fit"):
    """Compare what a fit holds, part by part and to the last bit."""
    if dataclasses.is_dataclass(expected):
        found, expected = (
            {field.name: getattr(x, field.name) for field in dataclasses.fields(x) if field.compare}
            for x in (found, expected)
        )
    if isinstance(expected, Covariance):
        found, expected = ((x.transform, x.precision, x.order) for x in (found, expected))
    if isinstance(expected, Finding):
        found, expected = ((*x, x.code, x.details) for x in (found, expected))
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        for key in expected:
            assert_identical(found[key], expected[key], f"{path}.{key}")
    elif isinstance(expected, tuple | list):
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_identical(*pair, f"{path}[{number}]")
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, obj=path)
    elif sparse.issparse(expected):
        assert (found != expected).nnz == 0, path
    else:
        np.testing.assert_equal(found, expected, path)


@pytest.mark.parametrize(("name", "method"), zoo.CASES)
def test_every_fit_comes_back_identical(name, method, tmp_path):
    fit = zoo.fit(name, method)
    fit.save(tmp_path / "fit.nc")
    loaded = cpg.load(tmp_path / "fit.nc")
    assert_identical(loaded.result, fit.result)
    assert_identical(loaded.structure.training, fit.structure.training)
    assert_identical(loaded.structure.observed, fit.structure.observed)
    assert_identical(loaded.model.data, fit.model.data)
    assert repr(loaded.model) == repr(fit.model)


def test_each_family_and_method_gives_the_same_answers_in_a_new_process(tmp_path):
    for name, method in ANSWERED:
        zoo.fit(name, method).save(tmp_path / f"{name}-{method}.nc")
    script = f"""
import sys, cpgbayes as cpg
from tests import zoo
from tests.storage.test_saved_fits import ANSWERED, REPORTED, answers
for name, method in ANSWERED:
    path = {str(tmp_path)!r} + f"/{{name}}-{{method}}"
    fit = cpg.load(path + ".nc")
    open(path + ".txt", "w", encoding="utf-8").write(answers(fit, zoo.by(name)))
    if (name, method) in REPORTED:
        fit.report(path + ".html", zoo.by(name))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, capture_output=True)
    for name, method in ANSWERED:
        expected = answers(zoo.fit(name, method), zoo.by(name))
        same = (tmp_path / f"{name}-{method}.txt").read_text("utf-8") == expected
        assert same, (name, method)
    for name, method in REPORTED:
        zoo.fit(name, method).report(tmp_path / "here.html", zoo.by(name))
        same = (tmp_path / "here.html").read_bytes() == (
            tmp_path / f"{name}-{method}.html"
        ).read_bytes()
        assert same, name


def test_findings_keep_their_codes_and_details(tmp_path):
    data = zoo.table().assign(catch=lambda x: x["catch"] * (x["year"] != 2002))
    fit = zoo.quietly(cpg.glmm("catch ~ C(year)", data))
    fit.save(tmp_path / "fit.nc")
    (finding,) = cpg.load(tmp_path / "fit.nc").result.findings
    assert finding.code == "separation"
    assert "C(year)[2002]" in json.dumps(finding.details)
    assert_identical(finding, fit.result.findings[0])


def test_the_findings_of_older_files_keep_their_words_and_get_what_code_they_can():
    codes = {}
    for path in FIXTURES.glob("format-[12]-*.nc"):
        with h5py.File(path) as file:
            written = json.loads(file["description"][()].tobytes())["findings"]
        if written:
            findings = cpg.load(path).result.findings
            assert [list(finding) for finding in findings] == written
            codes |= {finding.topic: finding.code for finding in findings}
    assert codes["separation"] == "separation"
    assert codes["convergence"] == UNCODED
    assert all(CODES[code].topic == topic for topic, code in migrations._CODE_BY_TOPIC.items())


@pytest.mark.parametrize("name", ["tweedie-mle", "pgm-nuts", "rlol-map"])
def test_files_of_format_1_still_open(name):
    """These files of simulated data must never be rewritten."""
    expected = json.loads((FIXTURES / "format-1.json").read_text())[name]
    fit = cpg.load(FIXTURES / f"format-1-{name}.nc")
    assert list(fit.summary().index) == expected["parameters"]
    assert_allclose(fit.predict()["estimate"].head(), expected["predictions"], rtol=1e-8)
    assert_allclose(fit.index(expected["by"])["estimate"], expected["index"], rtol=1e-8)
    assert [prior.to_text() for prior in fit.model.priors.values()] == expected["priors"]


@pytest.mark.parametrize("name", ["slopes-reml", "delta-map", "bars-map", "empty-mle", "rdlol-mle"])
def test_a_quick_fit_of_format_1_keeps_its_errors(name):
    """The expected tables are what the release that wrote each file gave."""
    expected = json.loads((FIXTURES / "format-1-errors.json").read_text())[name]
    fit = cpg.load(FIXTURES / f"format-1-{name}.nc")
    assert list(fit.summary().index) == expected["parameters"]
    tables = {"predict": fit.predict(), "effects": fit.random_effects()}
    if "index" in expected:
        tables["index"] = fit.index("year", grid=fit.model.data[["vessel", "depth"]].head(20))
    for key, table in tables.items():
        assert_allclose(table[["estimate", "se"]].head(8), expected[key], rtol=1e-6)


@pytest.mark.parametrize("name", json.loads(format_2.ANSWERS.read_text("utf-8")))
def test_files_of_format_2_answer_as_they_did(name):
    """The expected tables are what the release that wrote each file gave."""
    expected = json.loads(format_2.ANSWERS.read_text("utf-8"))[name]
    fit = cpg.load(FIXTURES / f"format-2-{name}.nc")
    found = format_2.answers(fit)
    if name == "smooth-reml":
        # That release wrongly bias-corrected a REML fit of smooths alone, here by 3%.
        cells = format_2.grid()
        years = [cells.assign(year=year) for year in np.unique(fit.model.data["year"])]
        sums = [fit.predict(x, random_effects=False).estimate @ x.km2 for x in years]
        assert_allclose(np.array(found["tables"]["index"])[:, 0], sums, rtol=1e-6)
        del expected["tables"]["index"]
    assert found["parameters"] == expected["parameters"]
    assert found["priors"] == expected["priors"]
    for key, table in expected["tables"].items():
        assert_allclose(found["tables"][key], table, rtol=1e-6, atol=1e-9, err_msg=key)


def test_a_file_of_format_3_answers_as_it_did():
    # These import PyMC, which the new process of the test above need not.
    from tests.bridge.test_extra import tide_and_gear
    from tests.storage import format_3

    expected = json.loads(format_3.ANSWERS.read_text("utf-8"))
    found = format_3.answers(cpg.load(format_3.FILE, extra=tide_and_gear))
    assert_allclose(found["index"], expected["index"], rtol=1e-6)
    assert found["findings"] == expected["findings"]


@pytest.mark.parametrize(
    "labels",
    [
        ["<b>A</b>", "$x$", "[red]", "a/b", "=1+1", "007", "Ö", "NA"],
        [1, "b", 2.5, "d", "e", "f", "g", "h"],
        pd.Categorical(list("hgfedcba"), list("zhgfedcba")),
        pd.Categorical([8, "g", "f", "e", "d", "c", "b", "a"]),
        pd.date_range("2020", periods=8),
        pd.cut(np.arange(8), 8),
    ],
    ids=["text", "mixed", "categories", "mixed categories", "dates", "intervals"],
)
def test_any_labels_and_index_survive(labels, tmp_path):
    data = zoo.table(rows=120).rename(columns={"catch": "catch (kg/h)"})
    data["vessel"] = pd.Series(labels).iloc[data["vessel"].map(ord) - 65].array
    data.index = pd.MultiIndex.from_arrays([data["year"], [f"h{i}" for i in range(120)]])
    fit = zoo.quietly(cpg.glmm("`catch (kg/h)` ~ C(vessel) + (1|vessel:year)", data))
    fit.save(tmp_path / "fit.nc")
    loaded = cpg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict(data))
    pd.testing.assert_frame_equal(loaded.random_effects(), fit.random_effects())


DAYS = pd.Series(pd.date_range("2020-01-01", periods=120))
TYPED_COLUMNS = {
    "cut": pd.cut(np.arange(120), [-1, 30, 60, 200, 300]),
    "cut to the left": pd.cut(np.arange(120) / 7, 3, right=False),
    "quantiles": pd.qcut(np.sqrt(np.arange(120)), 4),
    "cut dates": pd.cut(DAYS, 3).array,
    "bare intervals": pd.IntervalIndex(pd.cut(np.arange(120), 3)).array,
    "months": DAYS.dt.to_period("M").array,
    "months as a factor": DAYS.dt.to_period("M").astype("category").array,
}


@pytest.mark.parametrize("name", TYPED_COLUMNS)
@pytest.mark.parametrize("rows", [["band"], ["year", "band"], ["year"]], ids=" and ".join)
def test_levels_and_row_labels_come_back_as_they_were(name, rows):
    data = zoo.table(rows=120).assign(band=TYPED_COLUMNS[name]).set_index(rows, drop=False)
    arrays = arrow_tables.table_arrays(data)
    pd.testing.assert_frame_equal(arrow_tables.table_from(arrays), data, check_freq=False)


def test_an_index_by_levels_from_cut_is_labelled_by_them(tmp_path):
    data = zoo.table(rows=120).assign(band=TYPED_COLUMNS["cut"])
    fit = zoo.quietly(cpg.glmm("catch ~ band", data))
    fit.save(tmp_path / "fit.nc")
    loaded = cpg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.model.data, fit.model.data)
    pd.testing.assert_frame_equal(loaded.index("band"), fit.index("band"))
    assert loaded.index("band").index[0] == pd.Interval(-1, 30)


def test_draws_without_chains_are_kept(tmp_path):
    sampled = netcdf.read(FIXTURES / "format-2-delta-nuts.nc", None)
    result = dataclasses.replace(
        sampled.result,
        method="ep",
        summary=sampled.result.summary.drop(columns=["r_hat", "ess_bulk"]),
        draws=sampled.result.draws[:1],
        sample_stats={},
        info={"seed": 1, "sweeps": np.int64(7)},
    )
    netcdf.save(Fitted(sampled.specification, result), tmp_path / "fit.nc")
    loaded = netcdf.read(tmp_path / "fit.nc", None).result
    assert (loaded.method, loaded.has_draws, loaded.has_chains) == ("ep", True, False)
    assert (loaded.sample_stats, loaded.info) == ({}, {"seed": 1, "sweeps": 7})
    assert np.array_equal(loaded.draws, result.draws)
    pd.testing.assert_frame_equal(loaded.summary, result.summary)


def test_limits_and_computed_responses_survive(tmp_path):
    data = zoo.table().assign(catch=lambda x: x["catch"] * (x["year"] != 2002))
    model = cpg.glmm("I(catch / hooks) ~ C(year)", data, fixed={"p": 1.4})
    fit = zoo.quietly(model.with_response(2 * model.structure.y))
    fit.save(tmp_path / "fit.nc")
    assert answers(cpg.load(tmp_path / "fit.nc"), "year") == answers(fit, "year")


def test_a_users_function_must_be_given_again(tmp_path):
    path, functions = tmp_path / "fit.nc", {"root": np.sqrt}
    fit = cpg.glmm("catch ~ root(depth)", zoo.table(), functions=functions).fit("mle")
    fit.save(path)
    assert cpg.load(path, functions=functions).predict().equals(fit.predict())
    with pytest.raises(cpg.InputError, match="holds no code"):
        cpg.load(path)
    with pytest.raises(cpg.InputError, match="function has changed"):
        cpg.load(path, functions={"root": np.cbrt})


def test_a_formula_in_a_file_calls_only_the_listed_functions(tmp_path, monkeypatch):
    description, arrays = netcdf.take_apart(zoo.fit("tweedie"))
    description["arguments"]["formula"] = "catch ~ os.getpid()"
    monkeypatch.setattr(netcdf, "take_apart", lambda fit: (description, arrays))
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "read", lambda *args, **kwargs: None)
        zoo.fit("tweedie").save(tmp_path / "fit.nc")
    with pytest.raises(cpg.InputError, match="getpid"):
        cpg.load(tmp_path / "fit.nc")


def test_damage_is_an_error_or_harmless(tmp_path):
    fit, path = zoo.fit("tweedie"), tmp_path / "fit.nc"
    fit.save(path)
    whole, expected = path.read_bytes(), fit.predict()
    for cut in (0, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:cut])
        with pytest.raises(cpg.InputError, match="damaged"):
            cpg.load(path)
    refused = 0
    for place in np.linspace(0, len(whole) - 1, 60).astype(int):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert cpg.load(path).predict().equals(expected)
        except cpg.InputError:
            refused += 1
    assert refused > 20


def test_newer_and_foreign_files_are_named_as_such(tmp_path):
    import xarray as xr

    path = tmp_path / "fit.nc"
    zoo.fit("tweedie").save(path)
    with xr.open_dataset(path) as dataset:
        assert dataset.attrs["cpgbayes_format"] == 3
    with h5py.File(path, "r+") as file:
        file.attrs["cpgbayes_format"] = 4
    with pytest.raises(cpg.InputError, match="Upgrade cpgbayes"):
        cpg.load(path)
    xr.Dataset({"x": ("i", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(cpg.InputError, match=r"not one that Fit\.save wrote"):
        cpg.load(path)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    zoo.fit("tweedie").save(path)
    before = path.read_bytes()
    monkeypatch.setattr(netcdf.shutil, "copyfileobj", lambda *arguments: tmp_path.read_bytes())
    with pytest.raises(cpg.InputError, match="Cannot write"):
        zoo.fit("pgm").save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
