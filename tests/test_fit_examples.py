"""The factories and the methods of `Model` and `Fit` have examples, which run as shown."""

import inspect

import pytest

import cpgbayes as cpg
from tests.plots.test_examples import run_examples
from tests.released_interface import public_objects

# The examples' fits are small, so they may be doubtful.
pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
METHODS = {
    name: value
    for name, value in public_objects().items()
    if name.startswith(("Fit.", "Model.")) and inspect.isfunction(value)
}


@pytest.fixture(scope="module")
def shared_names():
    return {**run_examples(cpg.Model, {}), **run_examples(cpg.Fit, {})}


@pytest.mark.parametrize("name", METHODS)
def test_the_example_of_a_method_runs(name, shared_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(METHODS[name], shared_names)


@pytest.mark.parametrize("name", ["glmm", "pgm", "delta", "rlol", "rdlol", "load"])
def test_the_example_of_a_factory_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(getattr(cpg, name), {})
