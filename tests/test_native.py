"""What `native` assumes of Numba's private layout holds, and a Numba that differs is refused."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from numba.core import caching
from numba.core.datamodel import models
from numba.core.registry import cpu_target
from numpy.testing import assert_allclose

from cpgbayes import native, numba_support
from cpgbayes.jit import kernel


@kernel
def doubled(value):
    return 2.0 * value


@kernel
def scaled(data, x, out):
    for i in range(len(out)):
        out[i] = data[0] * x[i]
    return 7.0


@kernel
def uses_every_kind_of_data(data, x, out):
    (matrix, strided), count, weight, link, inner = data
    value = native.call(inner, x, out)
    for row in range(count):
        out[row] += matrix[row, 1] + strided[row]
    return value + link(weight) + matrix.size


def test_a_routine_sees_its_data_as_python_does():
    matrix = np.arange(6.0).reshape(3, 2)
    strided = np.arange(9)[::3]
    inner = native.Routine(scaled, (0.5,), 3, 3)
    data = ((matrix, strided), 3, 1.25, native.Link(doubled, 1.0), inner)
    x = np.array([10.0, 20.0, 30.0])
    value, out = native.Routine(uses_every_kind_of_data, data, 3, 3)(x)
    assert value == 7.0 + 2 * 1.25 + 6
    assert_allclose(out, 0.5 * x + matrix[:, 1] + strided)


def test_another_layout_is_refused_before_any_call(monkeypatch):
    model = cpu_target.target_context.data_model_manager[native._VECTOR]
    assert isinstance(model, models.ArrayModel)
    monkeypatch.setattr(model, "_fields", model._fields[::-1])
    native._check_layouts.cache_clear()
    with pytest.raises(ImportError, match=r'cannot run on Numba \d.*pip install "numba>='):
        native.Routine(scaled, (0.5,), 3, 3)


def test_a_cache_that_could_serve_old_code_is_refused(monkeypatch):
    usual = caching.IndexDataCacheFile.__init__

    def renamed(self, *arguments, **options):
        usual(self, *arguments, **options)
        self._stamp = vars(self).pop("_source_stamp")

    monkeypatch.setattr(caching.IndexDataCacheFile, "__init__", renamed)
    with pytest.raises(ImportError, match=r"cannot run on Numba.*_source_stamp"):
        kernel(doubled.py_func)


def test_the_error_gives_the_bound_that_pip_keeps_to():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    assert numba_support.REQUIREMENT in project["project"]["dependencies"]
