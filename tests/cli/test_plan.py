"""The plan has a field for every key, and its lists of names are the library's."""

import inspect
from dataclasses import fields

import pytest

import cpgbayes as cpg
from cpgbayes.analysis.indices.options import OPTION_NAMES
from cpgbayes.cli import plan
from cpgbayes.cli.arguments import parse_arguments
from cpgbayes.cli.inputs import SIMULATIONS
from cpgbayes.cli.models import KINDS, argument_names
from cpgbayes.cli.planning import make_plan
from cpgbayes.storage.model_file import KEYS


def names_of(*classes):
    return {field.name for each in classes for field in fields(each)}


def test_each_key_of_a_model_file_has_a_field():
    assert set(KEYS["data"]) == names_of(plan.DataPlan, plan.ReadingPlan) - {"reading"}
    assert set(KEYS["mesh"]) == names_of(plan.MeshPlan)
    assert set(KEYS["model"]) == names_of(plan.ModelPlan) | {"responses"}
    assert set(KEYS["checks"]) == names_of(plan.ChecksPlan)
    assert set(KEYS["index"]) == names_of(plan.IndexRequest) >= set(OPTION_NAMES)


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_of_model_takes_the_arguments_of_its_factory(kind):
    assert {"data", *argument_names(kind)} == set(inspect.signature(KINDS[kind]).parameters)


def test_each_simulated_table_takes_the_settings_of_its_function():
    tables = [name for name in cpg.datasets.__all__ if not name.endswith("_grid")]
    signatures = {name: inspect.signature(getattr(cpg.datasets, name)) for name in tables}
    assert {name: tuple(x.parameters) for name, x in signatures.items()} == SIMULATIONS


def test_flags_replace_the_keys_of_a_model_file_and_add_to_its_tables(tmp_path):
    (tmp_path / "model.toml").write_text(
        'title = "Simulated"\ndata = { simulated = "trawl" }\nmesh = { cutoff = 5 }\n'
        'fit = { seed = 1, draws = 50 }\nindex = { by = "year", at = { depth = 10, gear = "A" } }'
    )
    flags = "--data a.csv --vertices 9 --seed 2 --at gear=B=C --method MLE --method ep,mle"
    found = make_plan(parse_arguments(["run", str(tmp_path / "model.toml"), *flags.split()]))
    assert (found.title, found.data) == (None, plan.DataPlan("a.csv"))
    assert found.mesh == plan.MeshPlan(vertices=9)
    assert found.fit == plan.FitPlan(["mle", "ep"], 2, None, {"draws": 50})
    assert found.index == plan.IndexRequest("year", at={"depth": 10, "gear": "B=C"})
