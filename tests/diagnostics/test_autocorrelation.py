from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_lattice as pml
from pymc_lattice.diagnostics import local_moran


def test_columbus_equals_spdep():
    data, graph = pml.datasets.columbus()
    test = pml.moran(data["CRIME"], graph)
    assert test == pytest.approx((0.485770914, -0.020833333, 0.008991121), abs=1e-9)


def test_columbus_equals_esda():
    esda = pytest.importorskip("esda")
    data, graph = pml.datasets.columbus()
    crime, w = data["CRIME"].to_numpy(), graph.to_libpysal().to_W()
    whole, test = esda.Moran(crime, w, permutations=0), pml.moran(crime, graph)
    assert (test.z, test.p_value) == pytest.approx((whole.z_rand, whole.p_rand), rel=1e-6)
    theirs, ours = esda.Moran_Local(crime, w, permutations=0), local_moran(crime, graph)
    np.testing.assert_allclose(ours["statistic"], theirs.Is, rtol=1e-12)
    names = np.array(["", "high-high", "low-high", "low-low", "high-low"])
    assert ours["quadrant"].tolist() == names[theirs.q].tolist()
    assert ours.index.equals(graph.ids)


def test_moments_equal_enumeration_on_a_directed_graph_with_an_isolate():
    rng = np.random.default_rng(0)
    W, x = rng.random((6, 6)) * (rng.random((6, 6)) < 0.7) * (1 - np.eye(6)), rng.gamma(1, size=6)
    W[5] = W[:, 5] = 0
    w, z = W / np.maximum(W.sum(axis=1, keepdims=True), 1e-300), x - x.mean()
    every = np.array(list(permutations(z)))
    local = 5 * every * (every @ w.T) / (z @ z)
    whole = local.sum(axis=1) * 6 / 5 / w.sum()
    assert pml.moran(x, W) == pytest.approx((whole[0], whole.mean(), whole.var()))
    table = local_moran(x, W)
    for i in range(6):
        given = local[every[:, i] == z[i], i]
        moments = table.loc[i, ["statistic", "expected", "variance"]].tolist()
        assert moments == pytest.approx([local[0, i], given.mean(), given.var()])
    assert table.loc[5, ["z", "p_value", "quadrant"]].isna().all()


def test_labelled_values_are_joined_by_id():
    data, graph = pml.datasets.columbus()
    crime, expected = data.set_index("POLYID")["CRIME"], pml.moran(data["CRIME"], graph)
    shuffled = crime.sample(frac=1, random_state=0)
    backwards = pd.Series(crime.to_numpy(), pd.RangeIndex(1, 50))[::-1]
    for values in shuffled, xr.DataArray(shuffled), shuffled.rename(str), backwards:
        assert pml.moran(values, graph) == pytest.approx(expected)


def test_a_chequerboard_is_minus_one():
    board = np.indices((4, 6)).sum(axis=0) % 2
    assert pml.moran(board, pml.Grid((4, 6))).statistic == pytest.approx(-1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2, np.nan, 4], "'c' are missing"),
        ([1, 1, 1, 1], "not all equal"),
        ([1, 2, 3], "one value per site"),
        (pd.Series([1, 2, 3, 4], list("abcx")), "Unknown ids: 'x'"),
        (pd.Series([1, 2, 3, 4], list("abcc")), "'c' are repeated"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(ValueError, match=message):
        pml.moran(values, pml.Graph.from_edges(list("abc"), list("bcd")))


def test_missing_values_are_omitted_with_their_edges():
    data, graph = pml.datasets.columbus()
    crime = data.set_index("POLYID")["CRIME"].astype("Float64")
    crime.iloc[[3, 17]] = pd.NA
    known = crime.notna().to_numpy()
    w, z = graph.adjacency.toarray()[known][:, known], crime.dropna().to_numpy(float)
    w, z = w / w.sum(axis=1, keepdims=True), z - z.mean()
    test = pml.moran(crime[::-1], graph, nan_policy="omit")
    assert test[:2] == pytest.approx((z @ w @ z / (z @ z), -1 / 46))
    assert local_moran(crime, graph, nan_policy="omit").index.equals(graph.ids[known])
    with pytest.raises(ValueError, match="infinite"):
        pml.moran(crime.fillna(np.inf), graph, nan_policy="omit")
    with pytest.raises(ValueError, match="'raise' or 'omit'"):
        pml.moran(crime, graph, nan_policy="drop")
