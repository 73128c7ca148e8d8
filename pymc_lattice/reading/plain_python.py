"""Writes a short graph out as Python, which is about as quick as numba and needs no compiling."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.pytensorf import compile as compile_pymc
from pytensor.compile.mode import Mode
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from pymc_lattice.ops.base import KernelOp
from pymc_lattice.reading.graph import moved_inputs, op_kind, op_name, run_node
from pymc_lattice.reading.scalar_ops import (
    ARITHMETIC,
    COMPARISONS,
    CONNECTIVES,
    FUNCTIONS,
    TEMPLATES,
)

Compiled = Callable[..., Sequence[np.ndarray]]

# A shorter array is held as one Python number for each entry.
_MOST_NUMBERS = 8
# In operations on Python numbers, of about 30 ns.
_COST_OF_CALL, _COST_OF_ENTRY = 25, 0.1
_REDUCTIONS = {"Sum": (" + ", "0.0"), "All": (" & ", "True"), "Any": (" | ", "False")}


class _NotWritten(Exception):
    """The graph has an Op that is not written here, or would be too slow."""


class _Array(NamedTuple):
    name: str
    shape: tuple[int, ...]
    is_new: bool = False  # if not, it shares its memory with an input or another array


# A NumPy array, or an array of the names of numbers.
_Value = _Array | np.ndarray


def in_plain_python(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    known: Mapping[Variable, np.ndarray],
    budget: float,
) -> Compiled | None:
    """The function, or None if a call would cost more than `budget` operations on numbers."""
    if _is_hopeless(inputs, outputs) or sum(_cost(x.shape) for x in known.values()) > budget:
        return None
    # For the rewrites that keep digits, and that turn a failed check into a density of zero.
    mode = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")
    function = compile_pymc([*inputs, *known], outputs, mode=mode, on_unused_input="ignore")
    graph, n = function.maker.fgraph, len(inputs)
    writer = _Writer(dict(zip(graph.inputs[n:], known.values(), strict=True)), budget)
    try:
        arguments = list(map(writer.argument, graph.inputs[:n]))
        for node in graph.toposort():
            writer.write(node.outputs[0])
        return writer.function(arguments, graph.outputs)
    except _NotWritten:
        return None


def _is_hopeless(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> bool:
    """Whether that shows before the rewrites, which take a while."""
    ops = [getattr(x.owner.op, "core_op", x.owner.op) for x in ancestors(outputs) if x.owner]
    return (
        any(isinstance(op, KernelOp) for op in ops)
        or any(None in var.type.shape for var in inputs)
        or not all(isinstance(var.type, TensorType) for var in outputs)
    )


def _cost(shape: tuple[int, ...]) -> float:
    """Of one call of NumPy."""
    return _COST_OF_CALL + _COST_OF_ENTRY * math.prod(shape)


class _Writer:
    """Collects the lines of a function, with one assignment for each operation."""

    def __init__(self, known: Mapping[Variable, np.ndarray], budget: float) -> None:
        self._known, self._budget = known, budget
        self._lines: list[str] = []
        self._values: dict[Variable, _Value] = {}
        self._names: dict[str, Any] = {"np": np, "inf": math.inf, "nan": math.nan}
        self._names |= {f"np_{name}": pair[1] for name, pair in FUNCTIONS.items()}
        self._returned: set[str] = set()
        self._uses_arrays = False

    def argument(self, var: Variable) -> str:
        """The name of an input."""
        name, shape = f"input{len(self._values)}", var.type.shape
        if (size := math.prod(shape)) > _MOST_NUMBERS:
            self._values[var] = _Array(name, shape)
        else:
            numbers = [self._number(f"{name}.item({i})") for i in range(size)]
            self._values[var] = np.array(numbers, object).reshape(shape)
        return name

    def write(self, var: Variable) -> None:
        """Add the lines that compute var from its Op's inputs."""
        kind = op_kind(var)
        if len(var.owner.outputs) > 1:
            raise _NotWritten
        if kind == "Elemwise":
            self._values[var] = self._elementwise(var)
        elif kind in _REDUCTIONS:
            self._values[var] = self._reduced(var)
        elif kind == "Dot" and var.dtype == "float64":
            a, b = map(self._value, var.owner.inputs)
            self._spend(_COST_OF_ENTRY * math.prod(a.shape + b.shape[1:]))
            product = f"np.dot({self._whole(a)}, {self._whole(b)})"
            self._values[var] = self._array(product, a.shape[:-1] + b.shape[1:])
        elif moved_inputs(var):
            self._values[var] = self._moved(var)
        else:
            raise _NotWritten

    def function(self, arguments: Sequence[str], outputs: Sequence[Variable]) -> Compiled:
        """The finished function. Its results are new arrays."""
        results = "".join(f"{self._result(var)}, " for var in outputs)
        lines = [f"def function({', '.join(arguments)}):", *self._lines, f"return ({results})"]
        code, versions = compile("\n    ".join(lines), "<graph>", "exec"), []
        for k in range(2):
            exec(code, names := self._names | {name: pair[k] for name, pair in FUNCTIONS.items()})
            versions.append(names["function"])
        quick, careful = map(np.errstate(all="ignore"), versions)
        quick = quick if self._uses_arrays else versions[0]

        def function(*values: np.ndarray) -> Sequence[np.ndarray]:
            try:
                return quick(*values)
            except (ArithmeticError, ValueError):  # where NumPy gives an infinity or NaN
                return careful(*values)

        return function

    def _result(self, var: Variable) -> str:
        value, dtype = self._value(var), f"np.{var.dtype}"
        if isinstance(value, _Array) and value.is_new and value.name not in self._returned:
            self._returned.add(value.name)
            return f"np.asarray({value.name}, {dtype})"
        return self._copy(value, dtype)

    def _elementwise(self, var: Variable) -> _Value:
        name, inputs, kind = op_name(var), var.owner.inputs, np.dtype(var.dtype).kind
        is_logical = kind == "b" and all(x.dtype == "bool" for x in inputs)
        is_float = kind == "f" and (name != "Cast" or var.dtype == "float64")
        as_floats = [is_float and (k > 0 or name != "Switch") for k in range(len(inputs))]
        values = list(map(self._operand, inputs, as_floats))
        if name in ("Cast", "Identity") and is_float:
            return values[0]
        shape = np.broadcast_shapes(*(value.shape for value in values))
        by_entry = math.prod(shape) <= _MOST_NUMBERS and not any(
            isinstance(value, _Array) for value in values
        )
        fields = [f"{{{k}}}" for k in range(len(inputs))]
        if name == "Switch":
            template = "{1} if {0} else {2}" if by_entry else "np.where({0}, {1}, {2})"
        elif name in FUNCTIONS and (is_float or (kind == "b" and not is_logical)):
            template = f"{'' if by_entry else 'np_'}{name}({', '.join(fields)})"
        elif name in TEMPLATES and is_float:
            template = TEMPLATES[name]
        elif name == "Invert" and is_logical:
            template = "{0} ^ True"
        else:
            signs = ARITHMETIC if is_float else COMPARISONS | (CONNECTIVES if is_logical else {})
            if name not in signs:
                raise _NotWritten
            template = signs[name].join(fields)
        if by_entry:
            return _each(lambda *names: self._number(template.format(*names)), *values)
        # NumPy broadcasts a number at less cost than an array of one entry.
        names = [
            x.item() if isinstance(x, np.ndarray) and x.size == 1 else self._whole(x)
            for x in values
        ]
        return self._array(template.format(*names), shape)

    def _operand(self, var: Variable, as_float: bool) -> _Value:
        """NumPy would add truth values as truth values, and let integers overflow."""
        if not as_float or var.dtype == "float64":
            return self._value(var)
        if (constant := self._constant(var)) is not None:
            return self._literal(constant.astype(float))
        if isinstance(value := self._value(var), _Array):
            return self._array(f"np.asarray({value.name}, float)", value.shape)
        return _each(lambda name: self._number(f"float({name})"), value)

    def _reduced(self, var: Variable) -> _Value:
        (x,), kind, axes = var.owner.inputs, op_kind(var), var.owner.op.axis
        if var.dtype != "float64" if kind == "Sum" else x.dtype != "bool":
            raise _NotWritten
        value, (sign, of_none) = self._operand(x, kind == "Sum"), _REDUCTIONS[kind]
        axes = tuple(range(x.ndim) if axes is None else axes)
        shape = tuple(length for k, length in enumerate(value.shape) if k not in axes)
        if isinstance(value, _Array):
            self._spend(_cost(value.shape))
            return self._array(f"{value.name}.{kind.lower()}({axes})", shape)
        self._spend(value.size)
        value = np.moveaxis(value, axes, range(-len(axes), 0))
        totals = [sign.join(np.ravel(value[at])) or of_none for at in np.ndindex(shape)]
        return np.array(list(map(self._number, totals)), object).reshape(shape)

    def _moved(self, var: Variable) -> _Value:
        """An Op that only selects or rearranges shows how, when it is run on positions."""
        data = {x: self._value(x) for x in moved_inputs(var)}
        if op_kind(var) == "MakeVector":
            return np.array([np.asarray(data[x]).item() for x in var.owner.inputs], object)
        starts = np.cumsum([0.0, *(math.prod(value.shape) for value in data.values())])
        positions = {
            x: np.arange(start, end).reshape(data[x].shape)
            for x, start, end in zip(data, starts, starts[1:], strict=False)
        }
        others = [x for x in var.owner.inputs if x not in data]
        is_fixed = all(isinstance(x, Constant) or x in self._known for x in others)
        if not is_fixed or (len(data) > 1 and var.dtype != "float64"):
            raise _NotWritten
        given = [positions[x] if x in data else self._constant(x) for x in var.owner.inputs]
        origins = np.asarray(run_node(var.owner, given)[0]).astype(int)
        return self._taken(list(data.values()), origins)

    def _taken(self, values: Sequence[_Value], origins: np.ndarray) -> _Value:
        """The entries at these positions, with the values laid end to end."""
        size, first = sum(math.prod(x.shape) for x in values), origins.min(initial=2**62)
        are_numbers = not any(isinstance(value, _Array) for value in values)
        if are_numbers and origins.size <= max(size, _MOST_NUMBERS):
            names = np.concatenate(values, axis=None)
            return np.array(names[origins.ravel()], object).reshape(origins.shape)
        flat = ", ".join(map(self._whole, values))
        if len(values) > 1:
            self._spend(_cost((size,)))
            flat = f"np.concatenate([{flat}], None)"
        elif len(values[0].shape) != 1:
            flat += ".ravel()"
        if origins.size == 1:
            return np.full(origins.shape, self._number(f"{flat}.item({first})"), object)
        if not np.array_equal(origins.ravel(), first + np.arange(origins.size)):
            return self._array(f"{flat}[{self._stored(origins)}]", origins.shape)
        run = f"{flat}[{first}:{first + origins.size}]"
        self._spend(_COST_OF_CALL / 3)
        view = run if origins.ndim == 1 else f"{run}.reshape({origins.shape})"
        return _Array(self._number(view), origins.shape)

    def _value(self, var: Variable) -> _Value:
        if var not in self._values:
            self._values[var] = self._literal(np.asarray(self._constant(var)))
        return self._values[var]

    def _constant(self, var: Variable) -> Any:
        return var.data if isinstance(var, Constant) else self._known.get(var)

    def _literal(self, array: np.ndarray) -> _Value:
        if array.size > _MOST_NUMBERS:
            return _Array(self._stored(array), array.shape)
        return np.array([f"({x!r})" for x in array.ravel().tolist()], object).reshape(array.shape)

    def _stored(self, array: np.ndarray) -> str:
        self._names[name := f"constant{len(self._names)}"] = array
        return name

    def _whole(self, value: _Value) -> str:
        return value.name if isinstance(value, _Array) else self._copy(value, "None")

    def _copy(self, value: _Value, dtype: str) -> str:
        self._spend(_cost(value.shape))
        if isinstance(value, _Array):
            return f"np.array({value.name}, {dtype})"
        self._spend(value.size)
        if value.ndim == 0:
            return f"np.array({value.item()}, {dtype})"
        flat = f"np.array([{', '.join(value.ravel())}], {dtype})"
        return flat if value.ndim == 1 else f"{flat}.reshape({value.shape})"

    def _number(self, expression: str) -> str:
        self._spend(1)
        self._lines.append(f"{(name := f'v{len(self._lines)}')} = {expression}")
        return name

    def _array(self, expression: str, shape: tuple[int, ...]) -> _Value:
        self._spend(_cost(shape))
        self._uses_arrays = True
        if math.prod(shape) == 1:
            return np.full(shape, self._number(f"np.asarray({expression}).item()"), object)
        return _Array(self._number(expression), shape, is_new=True)

    def _spend(self, cost: float) -> None:
        self._budget -= cost
        if self._budget < 0:
            raise _NotWritten


def _each(function: Callable[..., str], *values: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(values), 1)(*values), object)
