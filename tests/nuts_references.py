"""The stored moments of long runs of NUTS. `make references` repeats the runs."""

import json
import re
from importlib.metadata import version
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_lattice as pml
from tests.posteriors import assert_same_moments, draws_of, moments_of

FOLDER = Path(__file__).parent / "reference" / "nuts"


def least_size(idata, model):
    sizes = az.ess(idata, var_names=[rv.name for rv in model.free_RVs])
    return min(float(size.min()) for size in sizes.data_vars.values())


def long_run(model, names, draws, chains):
    options = {"chains": chains, "random_seed": 1, "target_accept": 0.95, "quiet": True}
    idata = pml.sample(draws, tune=1000, model=model, sampler="nuts", **options)
    size = least_size(idata, model)
    assert size >= 200, "the reference does not mix"
    run = options | {"draws": draws, "least_ess": round(size)}
    run |= {name: version(name) for name in ("pymc", "nutpie")}
    run["divergences"] = int(idata["sample_stats"]["diverging"].sum())
    return {"run": run, "moments": {name: moments_of(draws_of(idata, name)) for name in names}}


def rounded(values):
    return [float(f"{x:.7g}") for x in np.ravel(values)]


def stored_moments(name):
    return json.loads((FOLDER / f"{name}.json").read_text())["moments"]


@pytest.fixture
def like_nuts(request):
    """From a model, the assertion that a result has its posterior. Each test has one file."""
    module = request.path.stem.removeprefix("test_")
    name = re.sub(r"\W+", "_", request.node.name.removeprefix("test_")).strip("_")
    path = FOLDER / f"{module}.{name}.json"

    def of_model(model, names, draws=4000, chains=4):
        if request.config.getoption("--renew-references"):
            FOLDER.mkdir(exist_ok=True)
            run = long_run(model, names, draws, chains)
            path.write_text(json.dumps(run, default=rounded, separators=(",", ":")) + "\n")
        stored = stored_moments(path.stem)

        def assert_like(idata):
            for name in names:
                assert_same_moments(name, draws_of(idata, name), stored[name])

        return assert_like

    return of_model
