"""The prior predictive plot stays readable, however wild some replicates are."""

from itertools import pairwise

import pytest

import cpgbayes as cpg

HAULS = cpg.datasets.longline(hauls=300, years=4, strata=4, vessels=10)


@pytest.mark.parametrize("by", [None, "year"])
@pytest.mark.parametrize("sigma", ["HalfStudentT(4, 1)", "HalfNormal(15)"])
def test_labels_are_apart_and_axes_stay_near_the_data(sigma, by):
    formula = "catch_kg ~ C(year) + stratum + offset(log(hooks)) + (1|vessel)"
    model = cpg.glmm(formula, HAULS, priors={"1|vessel_sigma": sigma})
    figure = cpg.plots.predictive(model, by, n=100, seed=1)
    figure.draw_without_rendering()
    for axes in figure.axes:
        left, right = axes.get_xlim()
        labels = [x for x in axes.get_xticklabels() if left <= x.get_position()[0] <= right]
        boxes = [label.get_window_extent() for label in labels if label.get_text()]
        assert all(first.x1 < second.x0 for first, second in pairwise(boxes))
        assert right < 1e5 * HAULS["catch_kg"].mean()
        assert axes.get_ylim()[1] < 1e10 * HAULS["catch_kg"].var()
