"""Equivalent ways to write a model give one index and one prediction, in every family."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")

FORMULAS = [
    "catch ~ C(year) + stratum + depth + offset(log(hooks)) + (1|stratum:year)",
    "catch ~ year + stratum + gear + depth + I(depth^2) + offset(log(hooks)) + (1|year)",
    "catch ~ C(year) * stratum + gear + depth + offset(log(hooks)) + (1|vessel)",
]
AREAS = {"north": 1.0, "mid": 3.0, "south": 2.0}


class Analysis:
    """A formula, a table and the areas, with ways to rewrite them that change no answer."""

    def __init__(self, name, formula, seed):
        self.name, self.formula, self.rng = name, formula, np.random.default_rng(seed)
        data = zoo.table(name, rows=300, seed=seed)
        # Strata and gears go with the vessels' skill, so that they have effects to get wrong.
        skill = data["vessel"].map(ord) - ord("A") + self.rng.integers(-2, 3, len(data))
        data = data.assign(stratum=np.array(list(AREAS))[((skill + data["year"]) // 3) % 3])
        self.data = data.assign(gear=np.where(skill > 2, "new", "old"))
        if "stratum:year" in formula:
            self.data = self.data.query("not (stratum == 'mid' and year == 2003)")
        self.areas, self.per_catch, self.per_effort = AREAS, 1.0, 1.0

    def paste_cells(self):
        self.data = self.data.assign(cell=lambda x: x["stratum"] + x["year"].astype(str))
        self.formula = self.formula.replace("stratum:year", "cell")

    def count_years_from_another(self):
        self.data = self.data.assign(t=(self.data["year"] - self.rng.integers(1990, 2010)) / 10)
        self.formula = self.formula.replace("~ year", "~ t")

    def move_and_rename_depth(self):
        z = (self.data["depth"] - self.rng.uniform(0, 500)) * self.rng.choice([-0.01, 3.28])
        self.data = self.data.assign(z=z, z2=z**2)
        self.formula = self.formula.replace("I(depth^2)", "z2").replace("depth", "z")

    def relabel_levels(self):
        names = dict(zip(self.areas, self.rng.permutation(["x", "y", "z"]).tolist(), strict=True))
        self.areas = {names[name]: area for name, area in self.areas.items()}
        self.data = self.data.replace({"stratum": names, "gear": {"new": "b", "old": "a"}})

    def reorder_levels(self):
        order = pd.CategoricalDtype(self.rng.permutation(list(self.areas)))
        self.data = self.data.astype({"stratum": order})

    def change_reference(self):
        year = self.rng.integers(2002, 2005)
        self.formula = self.formula.replace("C(year)", f"C(year, ref={year})")

    def shuffle_rows(self):
        self.data = self.data.sample(frac=1, random_state=self.rng)

    def change_units(self):
        counts = zoo.REGRESSIONS[self.name][2] in zoo.COUNTS
        self.per_catch, self.per_effort = 1.0 if counts else 1000.0, 0.001
        self.data = self.data.eval(f"catch = catch * {self.per_catch}").eval("hooks = hooks / 1000")

    def answers(self):
        own = {
            "pgm": {"summand": "~ gear"},
            "counted": {"summand": "~ gear"},
            "delta_lognormal": {"presence": self.formula.removeprefix("catch ")},
        }
        model = zoo.model(self.name, self.formula, self.data, **own.get(self.name, {}))
        fit, columns = zoo.quietly(model), ["estimate", "se"]
        rate = self.per_catch / self.per_effort
        if self.name == "binomial":
            rate = 1.0  # a chance is not per unit of effort
        over_areas = {"areas": self.areas, "at": zoo.at(self.name)}
        in_stratum = zoo.at(self.name, stratum=next(iter(self.areas)))
        return {
            "total": fit.index("year", **over_areas)[columns] / rate,
            "in one stratum": fit.index("year", at=in_stratum)[columns] / rate,
            "relative": fit.index("year", **over_areas, relative="geometric")[columns],
            "prediction": fit.predict(self.data.sort_index())[columns] / self.per_catch,
        }


REWRITES = [
    Analysis.paste_cells,
    Analysis.count_years_from_another,
    Analysis.move_and_rename_depth,
    Analysis.relabel_levels,
    Analysis.reorder_levels,
    Analysis.change_reference,
    Analysis.shuffle_rows,
    Analysis.change_units,
]


@pytest.mark.parametrize("formula", FORMULAS, ids=["cells", "trend", "interaction"])
@pytest.mark.parametrize("name", zoo.REGRESSIONS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(1, 10**6), skipped=st.sets(st.sampled_from(REWRITES), max_size=4))
def test_rewriting_a_model_changes_no_answer(name, formula, seed, skipped):
    analysis = Analysis(name, formula, seed)
    expected = analysis.answers()
    for rewrite in (rewrite for rewrite in REWRITES if rewrite not in skipped):
        rewrite(analysis)
    for what, table in analysis.answers().items():
        assert_allclose(table["estimate"], expected[what]["estimate"], rtol=1e-3, err_msg=what)
        assert_allclose(table["se"], expected[what]["se"], rtol=1e-2, err_msg=what)
