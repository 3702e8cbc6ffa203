"""Plots draw, have labelled axes, and show the numbers and text that they were given."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes import plots
from tests import zoo

RIVALS = ("tweedie", "pgm", "delta_lognormal")


def cells():
    data = zoo.table().query("not (vessel == 'A' and year == 2002)")
    return zoo.quietly(cpg.glmm(zoo.FIXED + " + (1|vessel:year)", data))


PLOTS = {
    "catch_histogram": lambda: plots.catch_histogram(zoo.fit("rdlol"), n=50),
    "cdi": lambda: plots.cdi(zoo.fit("pgm"), "year", "depth"),
    "cell_effects": lambda: plots.cell_effects(cells(), "year"),
    "comparison": lambda: plots.comparison(
        zoo.fit("rlol"), zoo.fit("rlol", "nuts"), index="stratum"
    ),
    "convergence": lambda: plots.convergence(zoo.fit("tweedie", "nuts")),
    "coverage": lambda: plots.coverage(zoo.fit("tweedie"), "year", "vessel"),
    "effect": lambda: plots.effect(map(zoo.fit, RIVALS), "depth", "zero_probability"),
    "ellipses": lambda: plots.ellipses(zoo.fit("rlol"), n=40),
    "envelope": lambda: plots.envelope(zoo.fit("gaussian"), n=20),
    "index": lambda: plots.index(cells(), "year", stratum="vessel"),
    "influence": lambda: plots.influence(zoo.fit("delta_gamma"), "year"),
    "mean_variance": lambda: plots.mean_variance(map(zoo.fit, RIVALS), "depth"),
    "nominal": lambda: plots.nominal(zoo.fit("tweedie"), "year"),
    "pp": lambda: plots.pp(zoo.fit("rdlol")),
    "predictive": lambda: plots.predictive(zoo.model("tweedie"), seed=1),
    "profile": lambda: plots.profile(zoo.fit("tweedie"), "p"),
    "random_effects": lambda: plots.random_effects(zoo.fit("tweedie"), "vessel"),
    "residuals": lambda: plots.residuals(map(zoo.fit, RIVALS), "pearson"),
    "rootogram": lambda: plots.rootogram(zoo.fit("truncated_negbinomial")),
    "steps": lambda: plots.steps(cpg.step_indices(zoo.model("tweedie"), "year")),
    "strata": lambda: plots.strata(zoo.fit("rlol")),
    "taylor": lambda: plots.taylor(cpg.taylor(zoo.table(), "catch", "vessel")),
}


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_draws_with_labelled_axes(name):
    figure = PLOTS[name]()
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    for axes in figure.axes:
        assert axes.has_data()
        assert any(x.get_xlabel() for x in axes.get_shared_x_axes().get_siblings(axes))
        shared = axes.get_shared_y_axes().get_siblings(axes)
        assert figure.get_supylabel() or any(x.get_ylabel() or name == "comparison" for x in shared)


def test_the_index_plot_shows_each_fits_numbers():
    fits = [zoo.fit("tweedie", "nuts"), zoo.fit("tweedie")]
    (axes,) = plots.index(fits, "year", relative="geometric").axes
    for fit, line, bars in zip(fits, axes.lines, axes.collections, strict=True):
        table = fit.index("year", relative="geometric")
        assert line.get_label() == fit.label
        assert_allclose(line.get_ydata(), table["estimate"])
        assert_allclose(np.array(bars.get_segments())[:, :, 1], table[["lower", "upper"]])


def test_an_unfished_cell_is_a_gap():
    first = plots.cell_effects(cells(), "year").axes[0].lines[0]
    assert first.get_label() == "A"
    assert np.isnan(first.get_ydata()).tolist() == [False, True, False, False]


def test_dollars_are_not_mathematics():
    data = zoo.table().replace({"vessel": {"A": r"$\nonsense$"}}).rename(columns={"catch": "$a^$"})
    fit = zoo.quietly(cpg.glmm("`$a^$` ~ C(year) + (1|vessel)", data))
    for figure in (plots.random_effects(fit), plots.index(fit, "year")):
        figure.savefig(io.BytesIO(), format="png", dpi=40)
    labels = plots.random_effects(fit).axes[1].get_xticklabels()
    assert r"$\nonsense$" in [label.get_text() for label in labels]


@pytest.mark.parametrize("plot", [plots.random_effects, plots.steps, plots.taylor, plots.residuals])
def test_a_model_in_place_of_a_fit_or_table_is_refused(plot):
    with pytest.raises(cpg.InputError):
        plot(zoo.model("tweedie"))


def test_a_sum_over_areas_is_not_labelled_as_a_catch_rate():
    fit = zoo.fit("tweedie")
    cells = zoo.table().head(5)[["depth"]]
    rate = plots.index(fit, "year").axes[0].get_ylabel()
    total = plots.index(fit, "year", grid=cells, weights=4).axes[0].get_ylabel()
    assert rate.startswith("Standardised catch")
    assert total.startswith("Total over the area")
