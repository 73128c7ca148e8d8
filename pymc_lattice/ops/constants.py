"""What is known about a tensor while the model is built."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

# Runs each Op's Python code, so it needs no compiler and no time to start.
PYTHON_MODE = Mode(linker="py", optimizer=None)
# PyTensor's FAST_COMPILE without its linker, whose first use compiles a C module.
QUICK_MODE = Mode(linker="py", optimizer="fast_compile").including("py_only")


def fixed_value(x: Any) -> np.ndarray | None:
    """The value of x, or None if it depends on a random variable or on mutable data."""
    x = pt.as_tensor(x)
    return current_value(x) if all(isinstance(v, Constant) for v in graph_inputs([x])) else None


def current_value(x: TensorVariable) -> np.ndarray:
    """The value of x with today's data."""
    if isinstance(x, Constant):
        return np.asarray(x.data)
    with np.errstate(all="ignore"):
        return np.asarray(pytensor.function([], x, mode=PYTHON_MODE, accept_inplace=True)())


def known_shape(x: TensorVariable) -> tuple[int, ...] | None:
    """The shape of x with today's data, or None if it depends on an unknown input."""
    if None not in x.type.shape:
        return x.type.shape
    try:
        return tuple(pytensor.function([], x.shape, mode=QUICK_MODE)().tolist())
    except pytensor.graph.utils.MissingInputError:
        return None
