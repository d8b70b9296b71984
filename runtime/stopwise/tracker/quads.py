"""Four single-precision numbers, one for each scale, that the processor works on at once. For compiled code only.

numba makes scalar code of so short a loop, which takes four times the instructions. A plain number that meets a quad
stands for four of itself.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from stopwise.arrays import Floats
from stopwise.compiling import inlined

_WIDTH = 4
_VECTOR = ir.VectorType(ir.FloatType(), _WIDTH)


class Quad(Protocol):
    def __add__(self, other: "Quad | float") -> "Quad": ...
    def __sub__(self, other: "Quad | float") -> "Quad": ...
    def __mul__(self, other: "Quad | float") -> "Quad": ...
    def __truediv__(self, other: "Quad | float") -> "Quad": ...
    def __rtruediv__(self, other: float) -> "Quad": ...
    def __getitem__(self, scale: int) -> float: ...


class _QuadType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("quad")


_QUAD = _QuadType()
register_model(_QuadType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(context: Any, builder: Any, numbers: list[tuple[Any, Any]]) -> Any:
    """From four values, each with its type."""
    vector = ir.Constant(_VECTOR, None)
    for place, (number, kind) in enumerate(numbers):
        single = context.cast(builder, number, kind, types.float32)
        vector = builder.insert_element(vector, single, ir.IntType(32)(place))
    return vector


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    pairs = zip(arguments, signature.args, strict=True)
    return [each if kind == _QUAD else _vector(context, builder, [(each, kind)] * _WIDTH) for each, kind in pairs]


def _address(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Of an array's first four numbers."""
    vector = ir.VectorType(context.get_value_type(kind.dtype), _WIDTH)
    return builder.bitcast(context.make_array(kind)(context, builder, array).data, vector.as_pointer())


def _of(typing: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _vector(context, builder, list(zip(arguments, signature.args, strict=True)))

    return _QUAD(first, second, third, fourth), generate


def _load(typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.load(_address(context, builder, array, arguments[0]), align=1)
        return vector if array.dtype == types.float32 else builder.fptrunc(vector, _VECTOR)

    return (_QUAD(array), generate) if array.layout == "C" else None


def _store(typing: Any, array: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], _address(context, builder, array, arguments[0]), align=1)

    return (types.void(array, _QUAD), generate) if array.layout == "C" and array.dtype == types.float32 else None


def _if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second, *choices = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", first, second), *choices)

    return _QUAD(left, right, then, otherwise), generate


def _item(typing: Any, quad: Any, place: Any) -> Any:
    return types.float32(quad, place), lambda context, builder, _, arguments: builder.extract_element(*arguments)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def typed(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*_vectors(context, builder, signature, arguments))

        return _QUAD(left, right), generate

    return typed


def _define(symbol: Callable[..., Any], typed: Callable[..., Any]) -> None:
    apply = intrinsic(typed)

    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if _QUAD in (left, right) else None

    overload(symbol, jit_options={"forceinline": True}, strict=False)(choose)


_define(operator.add, _arithmetic("fadd"))
_define(operator.sub, _arithmetic("fsub"))
_define(operator.mul, _arithmetic("fmul"))
_define(operator.truediv, _arithmetic("fdiv"))
_define(operator.getitem, _item)

of = cast(Callable[[float, float, float, float], Quad], intrinsic(_of))
load = cast(Callable[[Floats], Quad], intrinsic(_load))  # the first four of an array
store = cast(Callable[[Floats, Quad], None], intrinsic(_store))
if_less = cast(Callable[[Quad | float, Quad | float, Quad | float, Quad | float], Quad], intrinsic(_if_less))


@inlined
def least(one: Quad, other: Quad | float) -> Quad:
    return if_less(one, other, one, other)


@inlined
def greatest(one: Quad, other: Quad | float) -> Quad:
    return if_less(other, one, one, other)


@inlined
def clipped(values: Quad, bounds: Quad) -> Quad:
    return least(greatest(values, bounds * -1.0), bounds)
