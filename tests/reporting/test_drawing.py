"""Figures are the same whoever draws them."""

import os
import threading

import pytest

from cpgbayes.plots import style
from cpgbayes.reporting import drawing


def plot():
    figure, (axes,) = style.panels()
    axes.plot([1, 2, 3], [1, 30, 500])
    style.log_axis(axes, "y")
    return figure


def test_a_second_process_draws_the_same_and_its_failures_lose_nothing(monkeypatch):
    expected = drawing.Drawing(plot()).finish()
    with drawing.second_process():
        sent = drawing.Drawing(plot())
        assert sent._future.result() == expected
        with monkeypatch.context() as patch:
            patch.setattr(drawing, "_svg", lambda plot: pytest.fail("drawn twice"))
            assert sent.finish() == expected
        unsendable = plot()
        unsendable.lock = threading.Lock()
        assert drawing.Drawing(unsendable).finish() == expected
        drawing._WORKER.get().submit(os._exit, 1).exception()
        assert drawing.Drawing(plot()).finish() == expected


def test_cropping_that_another_library_asks_for_leaves_a_figure_as_it_was():
    with style.temporary_settings({"savefig.bbox": "standard"}):
        expected = drawing.Drawing(plot()).finish()
    with style.temporary_settings({"savefig.bbox": "tight"}):
        assert drawing.Drawing(plot()).finish() == expected
