"""Other kinds of table and column give what the plain pandas table gives."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cpgbayes as cpg
from tests import zoo

PLAIN = zoo.table(rows=120).round(2)


def decimals(column):
    values = [Decimal(str(value)) for value in column]
    return pd.array(values, dtype=pd.ArrowDtype(pa.decimal128(10, 2)))


def from_arrow(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


KINDS = {
    "sparse": lambda x: x.astype({"catch": pd.SparseDtype(float, 0), "year": "Sparse[int]"}),
    "sparse text": lambda x: x.assign(vessel=pd.arrays.SparseArray(x["vessel"].to_numpy(object))),
    "decimals": lambda x: x.assign(**{name: decimals(x[name]) for name in ("catch", "depth")}),
    "arrow columns": lambda x: from_arrow(pa.table(x)),
    "arrow dictionary": lambda x: from_arrow(pa.table(x.astype({"vessel": "category"}))),
    "arrow": pa.table,
    "record batch": pa.record_batch,
    "polars": lambda x: pytest.importorskip("polars").from_pandas(x),
}


@pytest.mark.parametrize("kind", KINDS)
def test_as_the_plain_table(kind, tmp_path):
    data = KINDS[kind](PLAIN)
    plain, fit = (zoo.quietly(cpg.glmm(zoo.MIXED, table)) for table in (PLAIN, data))
    fit.save(tmp_path / "fit.nc")
    for each in (fit, cpg.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(each.summary(), plain.summary())
        np.testing.assert_allclose(each.predict(data), plain.predict())
        np.testing.assert_allclose(each.index("year"), plain.index("year"))
        np.testing.assert_allclose(each.simulate(seed=1, data=data), plain.simulate(seed=1))
    wider = cpg.glmm("catch ~ 1", data).update(formula=zoo.MIXED)
    assert zoo.quietly(wider).loglik == plain.loglik


@pytest.mark.parametrize("term", ["soak", "log(soak)", "offset(log(soak))", "(soak|vessel)"])
@pytest.mark.parametrize("dtype", ["timedelta64[ns]", "duration[ns][pyarrow]"])
def test_a_duration_needs_a_unit(term, dtype):
    data = PLAIN.assign(soak=pd.to_timedelta(PLAIN["year"] - 2000, unit="h").astype(dtype))
    with pytest.raises(cpg.InputError, match=r"needs a unit.*Timedelta\(hours=1\)"):
        cpg.glmm(f"catch ~ {term}", data)
    assert len(zoo.quietly(cpg.glmm("catch ~ C(soak)", data)).index("soak")) == 4


@pytest.mark.parametrize(
    ("levels", "call", "reference", "warning"),
    [
        ([2, 3, 5, 7], "relevel(factor(f), ref=3)", "3", "level number 3, which is '5'"),
        ([2, 3, 5, 7], "relevel(factor(f), ref='3')", "3", None),
        ([2, 3, 5, 7], "relevel(factor(f), 7)", "7", None),
        ([2, 3, 5, 7], "C(f, ref=3)", "3", None),
        ([1, 2, 3, 4], "relevel(factor(f), ref=3)", "3", None),
        (list("abcd"), "relevel(f, ref=3)", "c", None),
    ],
)
def test_relevel_by_a_number(levels, call, reference, warning):
    data = PLAIN.assign(f=np.tile(levels, 30))
    with warnings.catch_warnings(record=True, action="always") as caught:
        names = cpg.glmm(f"catch ~ {call}", data).priors
    others = {name[name.rindex("[") + 1 : -1] for name in names if name.endswith("]")}
    assert set(map(str, levels)) - others == {reference}
    assert [warning in str(each.message) for each in caught] == [True] * bool(warning)
