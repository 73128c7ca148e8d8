"""Ctrl-C under NUTS leaves the finished draws, or is raised."""

from importlib import import_module

import numpy as np
import pymc as pm
import pytest

import pymc_lattice as pml
from pymc_lattice._compat import groups_of
from tests.sampling.small_models import FIVE, SHORT, without_field

pytestmark = pytest.mark.usefixtures("nutpie_compiles_once")

RUN = SHORT | {"draws": 10, "chains": 3}


@pytest.fixture(params=["nutpie", "pymc"])
def stopped_after(request, monkeypatch):
    """Samples with each chain stopped after so many iterations, of which 5 are tuning."""

    def with_nutpie(lengths, **options):
        module = import_module("nutpie.sample")
        convert = module._arrow_to_arviz

        def cut(draws, stats, *args, **kwargs):
            parts = (
                [x.slice(0, n) for x, n in zip(y, lengths, strict=True)] for y in (draws, stats)
            )
            return convert(*parts, *args, **kwargs)

        with monkeypatch.context() as patch:
            patch.setattr(module, "_arrow_to_arviz", cut)
            return pml.sample(model=without_field(), **RUN, **options)

    def with_pymc(lengths, **options):
        def stop(trace, draw):
            if len(trace) == lengths[draw.chain]:
                raise KeyboardInterrupt

        options |= {"callback": stop, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        return pml.sample(model=without_field(), **RUN, **options)

    return with_nutpie if request.param == "nutpie" else with_pymc


@pytest.mark.parametrize("discard", [True, False])
def test_only_finished_draws_are_returned(stopped_after, discard, caplog):
    options = {"discard_tuned_samples": discard, "idata_kwargs": {"log_likelihood": True}}
    whole = groups_of(stopped_after([15, 15, 15], **options))
    assert "interrupted" not in caplog.text
    cut = groups_of(stopped_after([12, 2, 13], **options))
    assert "interrupted" in caplog.text
    assert cut.keys() == whole.keys()
    for group, name in ("posterior", "x"), ("log_likelihood", "y"), ("sample_stats", "n_steps"):
        np.testing.assert_array_equal(cut[group][name], whole[group][name][[0, 2], :7])
    if not discard:
        tuning = cut["warmup_posterior"]["x"]
        np.testing.assert_array_equal(tuning, whole["warmup_posterior"]["x"][[0, 2]])


@pytest.mark.parametrize("discard", [True, False])
def test_an_interruption_in_tuning_is_raised(stopped_after, discard):
    with pytest.raises(KeyboardInterrupt, match="before the first draw"):
        stopped_after([3, 1, 4], discard_tuned_samples=discard)


def test_a_step_without_statistics_is_not_taken_for_interrupted(without_compiling, caplog):
    with pm.Model():
        x = pml.ICAR("x", pml.Grid(5))
        pm.Normal("y", x, observed=FIVE)
        idata = pml.sample(step=pml.GibbsStep(x), compile_kwargs={"mode": "FAST_COMPILE"}, **RUN)
    assert idata["posterior"]["x"].shape == (3, 10, 5)
    assert "interrupted" not in caplog.text
