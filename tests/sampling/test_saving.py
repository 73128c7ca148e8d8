import sys

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_lattice as pml


def test_a_fit_without_metis_is_saved_and_read_back(tmp_path, monkeypatch, without_compiling):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    graph = pml.Graph.from_edges(["Köln", "01001"], ["01001", "01003"])
    with pm.Model():
        pm.Normal("y", pml.Leroux("x", graph, 0.5, dims="area"), observed=np.arange(3.0))
        idata = pml.sample(10, tune=10, chains=1, sampler="block", random_seed=0, quiet=True)
    idata.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_equal(saved["posterior"]["x"], idata["posterior"]["x"])
