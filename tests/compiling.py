"""Fixtures that spare tests from compiling, and from other work that they do not test."""

import functools
import itertools
import threading
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph.basic import equal_computations

from pymc_lattice.linalg.pointers import address_of

_FUNCTIONS = {}
_IN_USE = threading.Lock()  # unlike numba's code, an interpreted function has one workspace


def compile_once(inputs, outputs, mode, **kwargs):
    """The samplers pass large data as arguments, so models that differ only in those are equal."""
    inputs, outputs = list(inputs), list(outputs)
    known = _FUNCTIONS.setdefault((mode, *(x.type for x in inputs + outputs), len(inputs)), [])
    for its_inputs, its_outputs, function in known:
        if equal_computations(outputs, its_outputs, inputs, its_inputs):
            return function
    known.append((inputs, outputs, compile_pymc(inputs, outputs, mode=mode, **kwargs)))
    return known[-1][-1]


@pytest.fixture(autouse=True)
def shared_functions(request, monkeypatch):
    if not request.node.get_closest_marker("case_study"):
        monkeypatch.setattr("pymc_lattice.model_reader.program.compile_pymc", compile_once)


@pytest.fixture
def without_compiling(shared_functions, monkeypatch):
    """Run the samplers' model functions in Python, for tests that take few steps."""

    def interpret(inputs, outputs, mode, **kwargs):
        function = compile_once(inputs, outputs, "FAST_COMPILE", **kwargs)

        def one_at_a_time(*values):
            with _IN_USE:
                return function(*values)

        return SimpleNamespace(vm=SimpleNamespace(jit_fn=one_at_a_time))

    def address_in_python(function):
        slot = next(slots)
        _CALLBACKS[slot] = function
        return _trampoline(slot)

    slots = itertools.cycle([0, 1])  # the latest model's value and gradient
    monkeypatch.setattr("pymc_lattice.model_reader.program.compile_pymc", interpret)
    monkeypatch.setattr("pymc_lattice.model_reader.general.address_of", address_in_python)


@pytest.fixture
def brief_search(monkeypatch):
    """Search for modes with the few points that a large map gets, where the modes do not matter."""
    monkeypatch.setattr("pymc_lattice.inference.search.tempering._WORK_PER_STAGE", 0)


_CALLBACKS = {}


def _in_python(slot, *vectors):
    with np.errstate(all="ignore"):
        return np.array(_CALLBACKS[slot](*vectors)[0])


@functools.cache
def _trampoline(slot):
    """The address of compiled code that calls Python."""

    @numba.njit
    def compiled(a, b, c):
        with numba.objmode(result="float64[:]"):
            result = _in_python(slot, a, b, c)
        return (result,)

    return address_of(compiled)


_NUTPIE_MODELS = {}


@pytest.fixture
def nutpie_compiles_once(monkeypatch):
    """Share nutpie's code, which takes seconds to make, between models that print alike."""
    import nutpie

    compile_model = nutpie.compile_pymc_model

    def cached(model, **kwargs):
        given = sorted((k, repr(v)) for k, v in kwargs.items() if v not in (None, "numba"))
        shapes = [rv.type.shape for rv in model.basic_RVs]
        key = repr((model.str_repr(), shapes, model.coords, given))
        if key not in _NUTPIE_MODELS:
            _NUTPIE_MODELS[key] = compile_model(model, **kwargs)
        return _NUTPIE_MODELS[key]

    monkeypatch.setattr(nutpie, "compile_pymc_model", cached)
