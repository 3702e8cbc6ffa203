"""Tick labels do not overlap, by Matplotlib's own measure of the drawn text."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from cpgbayes.plots import style


@pytest.mark.parametrize("is_log", [False, True])
@pytest.mark.parametrize(
    "ends", [(8e4, 1.4e5), (9e3, 1.2e5), (9.6e-5, 1.03e-4), (5.5e6, 5.9e6), (1e-6, 1e6), (2, 90)]
)
def test_long_numbers_in_a_narrow_panel_keep_apart(ends, is_log):
    @style.styled
    def plot():
        figure, axes = style.panels(3, 3, height=1)
        axes[0].plot(np.geomspace(*ends, 5), range(5))
        if is_log:
            style.log_axis(axes[0], "x")
        return figure

    figure = plot()
    FigureCanvasAgg(figure).draw()
    axes = figure.axes[0]
    low, high = axes.get_xlim()
    with style.temporary_settings({"font.size": 9.5, "axes.formatter.useoffset": False}):
        labels = [x for x in axes.get_xticklabels(which="both") if x.get_text()]
    boxes = [x.get_window_extent() for x in labels if low <= x.get_position()[0] <= high]
    assert len(boxes) >= 2
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
