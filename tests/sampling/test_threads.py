"""Fits on threads run side by side, and leave the process as they found it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import nutpie
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_lattice as pml
from pymc_lattice.sampling.run.job import Job
from tests.sampling.small_models import SHORT, path, without_field

pytestmark = pytest.mark.usefixtures("without_compiling", "brief_search", "nutpie_compiles_once")

# Only a failing test waits this long.
PATIENCE = 120


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def three_blas_threads():
    # On a thread that ends, since only the thread that set a limit may change it while it lives.
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 3, "blas").result()
    if blas_threads() != {3}:
        pytest.skip("This BLAS has no threads to set.")
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.restore_original_limits).result()


def test_blas_is_restored_when_the_first_fit_to_begin_ends_first(monkeypatch, three_blas_threads):
    began, may_end = ({n: threading.Event() for n in (5, 6)} for _ in range(2))
    run_chains = Job.run_chains

    def held(job, *args):
        began[job.request.draws].set()
        assert may_end[job.request.draws].wait(PATIENCE)
        run_chains(job, *args)

    monkeypatch.setattr(Job, "run_chains", held)
    seen, fits = [], {}
    with ThreadPoolExecutor(2) as pool:
        for n in began:
            fits[n] = pool.submit(pml.sample, model=path(), **SHORT | {"draws": n})
            assert began[n].wait(PATIENCE)
        for n in began:
            may_end[n].set()
            fits[n].result()
            seen.append(blas_threads())
    assert seen == [{1}, {3}]


@pytest.fixture
def seen(monkeypatch):
    """The numbers of BLAS threads with which chains ran."""
    seen, run_chains = set(), Job.run_chains
    monkeypatch.setattr(
        Job, "run_chains", lambda *args: seen.update(blas_threads()) or run_chains(*args)
    )
    return seen


@pytest.mark.parametrize(("blas_cores", "expected"), [("auto", 1), (2, 2), (None, 3)])
def test_blas_cores_is_followed(seen, three_blas_threads, blas_cores, expected):
    pml.sample(model=path(), blas_cores=blas_cores, **SHORT)
    assert (seen, blas_threads()) == ({expected}, {3})


def test_a_limit_of_the_callers_is_tightened_and_restored(seen, three_blas_threads):
    with threadpool_limits(2, "blas"):
        pml.sample(model=path(), **SHORT)
        assert (seen, blas_threads()) == ({1}, {2})


def test_nuts_fits_on_threads_sample_at_the_same_time(monkeypatch):
    models = {"a": without_field, "b": without_field}
    alone = pml.sample_many(models, **SHORT)
    both, sample = threading.Barrier(2, timeout=PATIENCE), nutpie.sample

    def when_both_are_ready(*args, **kwargs):
        both.wait()
        return sample(*args, **kwargs)

    monkeypatch.setattr(nutpie, "sample", when_both_are_ready)
    with ThreadPoolExecutor(2) as executor:
        together = pml.sample_many(models, executor=executor, **SHORT)
    for key in models:
        assert together[key]["posterior"]["x"].equals(alone[key]["posterior"]["x"])


def test_nuts_on_an_executor_gives_the_local_draws():
    with ThreadPoolExecutor(1) as executor:
        remote = pml.sample(model=without_field(), executor=executor, **SHORT)
    local = pml.sample(model=without_field(), **SHORT)
    assert remote["posterior"]["x"].equals(local["posterior"]["x"])
