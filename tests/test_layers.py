"""What the layers promise users; `make lint` checks the imports themselves."""

import pickle
import subprocess
import sys

import pytest

import cpgbayes as cpg
from tests import zoo

QUICK_FIT = """
import sys
import cpgbayes as cpg
hauls = cpg.datasets.longline().iloc[::40]
cpg.glmm("catch_kg ~ C(year) + (1|vessel)", hauls).fit("mle").index("year")
print(sorted({"pymc", "pytensor", "matplotlib"} & set(sys.modules)))
"""


@pytest.fixture(scope="module")
def fit():
    hauls = cpg.datasets.longline().iloc[::40]
    return zoo.quietly(cpg.glmm("catch_kg ~ C(year)", hauls))


def test_a_quick_fit_loads_neither_pymc_nor_matplotlib():
    run = subprocess.run([sys.executable, "-c", QUICK_FIT], capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr


@pytest.mark.parametrize(
    "name",
    ["strata", "catch_histogram", "pp_points", "ellipsoids", "ellipses", "importance_weights"],
)
def test_other_models_refuse_the_tables_of_the_law_of_leaks(fit, name):
    with pytest.raises(cpg.InputError, match="rlol and rdlol"):
        getattr(fit, name)()


def test_a_total_of_another_model_points_to_the_index(fit):
    with pytest.raises(cpg.InputError, match=r"index\(\) with `stratum` and `areas`"):
        fit.total({"north": 1.0})


def test_a_plot_refuses_a_model_in_place_of_its_fit(fit):
    with pytest.raises(cpg.InputError, match="not Model"):
        cpg.plots.rootogram(fit=fit.model)


def test_an_update_takes_only_the_arguments_of_the_factory(fit):
    with pytest.raises(cpg.InputError, match="argument of glmm"):
        fit.model.update(learnt={})


def test_a_pickled_fit_leaves_out_the_unused_columns(fit):
    assert len(fit.nominal("vessel")) > 1
    with pytest.raises(cpg.InputError, match="keeps only the columns"):
        pickle.loads(pickle.dumps(fit)).nominal("vessel")
