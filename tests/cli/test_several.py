"""Several families or species in one command, and what it adds for an assessment."""

import base64
import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.cli import main
from cpgbayes.cli.plan import ModelPlan
from cpgbayes.cli.variants import by_family
from tests import zoo

TERMS = "~ C(year) + zone + offset(log(hooks))"
QUICK = ["--method", "mle", "--no-report"]
AREAS = {"deep": 30, "shallow": 10}


def hauls():
    table = zoo.table().assign(
        zone=lambda x: (x["depth"] > 150).map({True: "deep", False: "shallow"})
    )
    return table.assign(
        **{"CON": zoo.table(seed=2)["catch"], "ray/skate": 2 * table["catch"], "none": 0}
    )


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hauls().to_csv("hauls.csv", index=False)
    pd.Series(AREAS, name="area").rename_axis("zone").to_csv("areas.csv")


def fit(*options, formula=f"catch {TERMS}"):
    common = ["--out", "out", "--index", "year", "--seed", "1", "--cores", "1"]
    return main(["fit", "hauls.csv", formula, *common, *options])


def read(name, labels=0):
    return pd.read_csv(f"out/{name}.csv", index_col=labels)


def figures(page):
    return [base64.b64decode(x).decode() for x in re.findall('base64,([^"]+)', page)]


def test_families_are_compared_and_a_failure_costs_only_itself(capsys):
    names = "tweedie,gamma,delta_gamma"
    assert fit("--family", names, "--method", "mle", "--areas", "areas.csv", "--folds", "2") == 0
    table, index = read("families"), read("index", [0, 1])
    fits = {
        "tweedie": cpg.glmm(f"catch {TERMS}", hauls()).fit("mle", 1),
        "delta_gamma": cpg.delta(f"catch {TERMS}", hauls(), family="gamma").fit("mle", 1),
    }
    for name, own in fits.items():
        score = cpg.kfold(own, 2, seed=1, workers=1).attrs["elpd"]
        gap = stats.kstest(own.residuals(), "norm").statistic
        found = table.loc[name, ["aic", "elpd", "residual_gap"]].astype(float)
        assert_allclose(found, [own.aic, score, gap], rtol=1e-5)
        assert_allclose(index.loc[name, "estimate"], own.index("year", areas=AREAS)["estimate"])
    assert table.index[0] == table["elpd"].idxmax()
    assert "zero" in table.loc["gamma", "failure"]
    page = Path("out/report.html").read_text("utf-8")
    assert all(word in figures(page)[0] for word in ("tweedie", "delta_gamma", "Design-based"))
    for text in (page, capsys.readouterr().out):
        assert all(words in text for words in ("gamma failed", "predicts best"))
    links = re.findall('href="([^#"]+)"', page)
    assert links == ["tweedie/report.html", "delta_gamma/report.html"]
    assert "Design-based" in figures(Path("out", links[0]).read_text("utf-8"))[0]


def test_posteriors_are_ranked_by_loo():
    sampler = ["--method", "nuts", "--draws", "600", "--chains", "2", "--no-report"]
    assert fit("--family", "delta_lognormal,delta_gamma", *sampler) == 0
    fits = {name: cpg.load(f"out/{name}/nuts.nc") for name in ("delta_lognormal", "delta_gamma")}
    assert_allclose(read("families")["elpd"], cpg.compare(fits)["elpd"])


def test_likelihoods_of_another_kind_are_not_ranked(capsys):
    names = "gaussian,tweedie,pgm"
    assert fit("--family", names, "--folds", "0", "--fixed", "p=1.4", *QUICK) == 0
    assert read("families")["aic_difference"].isna().to_dict()["gaussian"]
    assert "Not ranked: gaussian" in capsys.readouterr().out
    assert "p" not in read("tweedie/summary").index


def test_species_have_folders_that_windows_accepts_and_old_results_do_not_linger():
    species = ["--responses", "catch,CON,ray/skate,none", *QUICK]
    assert fit(*species, formula=TERMS) == 0
    assert {x.name for x in Path("out").iterdir() if x.is_dir()} == {"catch", "CON_2", "ray_skate"}
    index = read("index", [0, 1])["estimate"]
    assert_allclose(index["ray/skate"], 2 * index["catch"], rtol=1e-5)
    assert_allclose(
        index["CON"], cpg.glmm(f"CON {TERMS}", hauls()).fit("mle").index("year")["estimate"]
    )
    assert read("responses")["failure"].notna().tolist() == [False, False, False, True]

    hauls().assign(CON=0).to_csv("hauls.csv", index=False)
    assert fit(*species, "--strict") == 1
    assert [x.name for x in Path("out/CON_2").iterdir()] == ["previous"]
    assert fit(*QUICK) == 0
    assert not Path("out/responses.csv").exists()


def test_an_error_in_the_middle_of_a_fit_costs_only_that_fit(monkeypatch):
    def fail_for_pgm(model, *arguments, usual=cpg.Model.fit, **options):
        if model.recipe.factory == "pgm":
            raise MemoryError("no room")
        return usual(model, *arguments, **options)

    monkeypatch.setattr(cpg.Model, "fit", fail_for_pgm)
    assert fit("--family", "pgm,tweedie", *QUICK) == 0
    assert read("families")["failure"].dropna().to_dict() == {"pgm": "MemoryError: no room"}


def test_a_model_file_crosses_species_with_families():
    Path("model.toml").write_text(
        f'[data]\nfile = "hauls.csv"\n[model]\nformula = "{TERMS}"\nresponses = ["catch", "CON"]\n'
        'family = ["delta_lognormal", "tweedie"]\n[index]\nby = "year"\n[checks]\nfolds = 0\n',
        "utf-8",
    )
    assert main(["run", "model.toml", "--out", "out", *QUICK]) == 0
    for name, place in {"catch": "catch", "CON": "CON_2"}.items():
        assert read("responses").loc[name, "family"] == read(f"{place}/families")["aic"].idxmin()


def test_an_argument_goes_to_the_families_that_take_it():
    names = ["poisson", "zero_inflated_poisson", "hurdle_negbinomial"]
    given = ModelPlan(presence="~ a", zero_inflation="~ b", link="sqrt")
    assert list(by_family(given, names).values()) == [
        ModelPlan("glmm", family="poisson", link="sqrt"),
        ModelPlan("glmm", family="poisson", zero_inflation="~ b"),
        ModelPlan("delta", family="truncated_negbinomial", presence="~ a"),
    ]
    found = by_family(ModelPlan("delta", link="poisson"), ["gamma", "tweedie"])
    assert found["gamma"] == ModelPlan("delta", family="gamma", link="poisson")
    assert found["tweedie"] == ModelPlan("glmm", family="tweedie")


def test_the_design_based_index_and_the_peels_are_written():
    assert fit("--areas", "areas.csv", "--retrospective", "2", *QUICK) == 0
    design = cpg.design_index(hauls(), "catch", "year", "zone", AREAS, "hooks")
    assert_allclose(read("design_index"), design)
    peels = cpg.retrospective(cpg.load("out/mle.nc"), "year", 2, areas=AREAS, workers=1)
    assert_allclose(read("retrospective")["difference"], peels.peels["difference"])
    assert_allclose(read("retrospective")["mohns_rho"], peels.rho)
    assert_allclose(read("retrospective_index", [0, 1])["estimate"], peels.index["estimate"])

    cells = pd.DataFrame({"zone": ["deep", "deep", "shallow"], "km2": [10, 20, 10]})
    cells.to_csv("grid.csv", index=False)
    assert fit("--grid", "grid.csv", "--grid-weights", "km2", "--design", "zone", *QUICK) == 0
    assert_allclose(read("design_index"), design)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--family", "tweedie,delta_gama"], "'delta_gamma'"),
        (["--family", "gamma,poisson"], "Every family failed"),
        (["--family", "tweedie,pgm", "--presence", "~ 1"], "not an argument"),
        (["--family", "tweedie,pgm", "--fixed", "q=1"], "none of the families"),
        (["--folds", "5"], "Name several"),
        (["--responses", ","], "one or more"),
        (["--retrospective", "3"], "at most 2"),
        (["--design", "zone"], "needs `grid`"),
    ],
)
def test_bad_requests_are_refused_before_any_fit(options, message, capsys):
    assert fit(*options, *QUICK) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()
