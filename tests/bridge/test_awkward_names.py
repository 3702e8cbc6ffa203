"""Names and row labels that ArviZ has its own use for, or that netCDF cannot hold."""

import pandas as pd
import pytest
import xarray as xr

import cpgbayes as cpg
from tests import zoo


@pytest.mark.parametrize("name", ["chain", "draw"])
def test_a_covariate_named_as_a_dimension(name):
    data = zoo.table(rows=80).rename(columns={"depth": name})
    fit = zoo.quietly(cpg.glmm(f"catch ~ {name}", data))
    row = fit.summary().loc[name]
    assert float(fit.idata.posterior[f"{name}_"].mean()) == pytest.approx(
        row["estimate"], abs=0.1 * row["se"]
    )
    assert f"{name}_" in fit.model.to_pymc().named_vars


def test_rows_labelled_by_periods_can_be_written(tmp_path):
    data = zoo.table(rows=40).set_axis(pd.period_range("2000-01", periods=40, freq="M"))
    zoo.quietly(cpg.glmm("catch ~ depth", data)).idata.to_netcdf(tmp_path / "draws.nc")
    with xr.open_datatree(tmp_path / "draws.nc") as read:
        assert read["observed_data"]["__obs__"].to_numpy()[1] == "2000-02"
