"""How PyTensor's elementwise Ops are written in Python, by the name of the scalar Op."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

#: Between floats, giving a float.
ARITHMETIC = {"Add": " + ", "Sub": " - ", "Mul": " * "}
#: Between any numbers, giving a truth value.
COMPARISONS = {"LT": " < ", "LE": " <= ", "GT": " > ", "GE": " >= ", "EQ": " == ", "NEQ": " != "}
#: Between truth values.
CONNECTIVES = {"AND": " & ", "OR": " | "}
#: Of one float, giving a float.
TEMPLATES = {"Neg": "-{0}", "Sqr": "{0} * {0}"}


def _softplus(x: float) -> float:
    return x + math.log1p(math.exp(-x)) if x > 0 else math.log1p(math.exp(x))


#: A quick function of floats, which raises where the result is not finite, and NumPy's.
FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "Abs": (abs, np.abs),
    "Exp": (math.exp, np.exp),
    "Expm1": (math.expm1, np.expm1),
    "GammaLn": (math.lgamma, special.gammaln),
    "IsInf": (math.isinf, np.isinf),
    "IsNan": (math.isnan, np.isnan),
    "Log": (math.log, np.log),
    "Log1p": (math.log1p, np.log1p),
    "Pow": (math.pow, np.power),
    "Reciprocal": (lambda x: 1 / x, np.reciprocal),
    "Sigmoid": (lambda x: 1 / (1 + math.exp(-x)), special.expit),
    "Softplus": (_softplus, lambda x: np.logaddexp(0, x)),
    "Sqrt": (math.sqrt, np.sqrt),
    "Tanh": (math.tanh, np.tanh),
    "TrueDiv": (operator.truediv, np.divide),
}
