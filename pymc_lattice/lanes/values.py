"""The numba type of one float for each lane, with its arithmetic. LLVM lowers it for any CPU."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

#: In annotations: a value of this type, or a plain float that stands for all lanes.
Lanes = Any

_INSTRUCTIONS = {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}


class LanesType(types.Type):
    """A variable that starts as a number, as a sum does, takes this type from what is added."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes{width}")

    def unify(self, context: Any, other: Any) -> Any:
        return lanes_among((self, other)) if isinstance(other, types.Number | LanesType) else None


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


@lower_cast(types.Number, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: LanesType, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float64)
    vector = context.get_value_type(target)(ir.Undefined)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(ir.IntType(32), target.width)(None))


@lower_cast(LanesType, LanesType)
def _widen(context: Any, builder: Any, source: LanesType, target: LanesType, value: Any) -> Any:
    assert source.width == 1, "only a single lane stands for all"
    first = builder.extract_element(value, ir.IntType(32)(0))
    return _broadcast(context, builder, types.float64, target, first)


def lanes_among(kinds: Any) -> LanesType | None:
    """The type of a result from operands of these types, if any of them has lanes."""
    found = (kind for kind in kinds if isinstance(kind, LanesType))
    return max(found, key=lambda kind: kind.width, default=None)


def _define(function: Callable[..., Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, result = zip(values, signature.args, strict=True), signature.return_type
        return getattr(builder, instruction)(*(context.cast(builder, *x, result) for x in pairs))

    type_callable(function)(lambda context: lambda a, b: lanes_among((a, b)))
    for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *kinds)(generate)


for _instruction, _functions in _INSTRUCTIONS.items():
    for _function in _functions:
        _define(_function, _instruction)
