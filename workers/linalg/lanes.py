"""A number type for kernels that holds one value for each of several scenarios, in SIMD lanes.

Scenarios share one sparsity pattern, so a kernel can do the same arithmetic on a *pack* of `LANES` of them at
once. An array of shape (length, LANES) is viewed by `lanes` as a vector of such numbers, and the kernel is
then written as for one scenario:

    x, y = lanes(x_array), lanes(y_array)
    y[i] -= 2.0 * x[j]

The operators + − × /, abs, < and > act on each lane, and a plain number stands for itself in every lane. The
type maps to LLVM's vectors, so it compiles for any processor. Indices are not checked, and cannot be
negative. Kernels are cached by their own file's date, so empty the cache after changing this one.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from scenarist.problems.core.arrays import Floats

LANES = 8

Lanes: TypeAlias = Any  # inside a kernel: a value for each lane, or a vector of those
Packed: TypeAlias = Floats  # of shape (packs, length, LANES)


def packed(columns: Floats) -> Packed:
    """Return an array that has a column for each scenario as packs. The last scenario fills spare lanes."""
    length, count = columns.shape
    padded = np.pad(columns, ((0, 0), (0, -count % LANES)), mode="edge")
    return np.ascontiguousarray(padded.reshape(length, pack_count(count), LANES).transpose(1, 0, 2))


def packed_weights(weights: Floats) -> Packed:
    """Return a weight for each scenario as packs of length one. Spare lanes weigh nothing."""
    return packed(np.pad(weights, (0, -len(weights) % LANES))[None])


def unpacked(packs: Packed, count: int) -> Floats:
    """Return an array with a column for each of the first `count` scenarios of some packs."""
    pack_total, length, _ = packs.shape
    return np.ascontiguousarray(packs.transpose(1, 0, 2).reshape(length, pack_total * LANES)[:, :count])


def pack_count(scenarios: int) -> int:
    """Return the number of packs that so many scenarios need."""
    return (scenarios + LANES - 1) // LANES


# The types, and how LLVM holds them.

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_ALIGNMENT = 8  # in bytes; NumPy promises no more


def _new_type(name: str, llvm_type: Any) -> Any:
    """Declare a Numba type whose values LLVM holds as `llvm_type`, and return it."""
    type_class = type(name, (types.Type,), {})
    register_model(type_class)(
        lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, llvm_type)
    )
    return type_class(name)


_NUMBER = _new_type("LaneNumber", _DOUBLES)
_MASK = _new_type("LaneMask", ir.VectorType(ir.IntType(1), LANES))
_VECTOR = _new_type("LaneVector", _DOUBLES.as_pointer())


def _in_every_lane(context: Any, builder: Any, value: Any, value_type: Any) -> Any:
    """Emit the code that repeats a plain number in every lane. A value of the lanes' type stays as it is."""
    if value_type == _NUMBER:
        return value
    number = context.cast(builder, value, value_type, types.float64)
    in_first_lane = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    from_first_lane = ir.VectorType(ir.IntType(32), LANES)([0] * LANES)
    return builder.shuffle_vector(in_first_lane, in_first_lane, from_first_lane)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Emit the code that turns each argument of a call into a value for each lane, except for masks."""
    return [
        value if value_type == _MASK else _in_every_lane(context, builder, value, value_type)
        for value, value_type in zip(values, signature.args, strict=True)
    ]


# Operators.


def _define_operator(operation: Any, result_type: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Define a binary operator for lanes. `emit` takes LLVM's builder and the two operands."""

    def result_of(left: Any, right: Any) -> Any:
        return result_type if _NUMBER in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    type_callable(operation)(lambda context: result_of)
    for operand_types in ((_NUMBER, _NUMBER), (_NUMBER, types.Number), (types.Number, _NUMBER)):
        lower_builtin(operation, *operand_types)(lower)


for _operation in (operator.add, operator.iadd):
    _define_operator(_operation, _NUMBER, lambda builder, a, b: builder.fadd(a, b))
for _operation in (operator.sub, operator.isub):
    _define_operator(_operation, _NUMBER, lambda builder, a, b: builder.fsub(a, b))
_define_operator(operator.mul, _NUMBER, lambda builder, a, b: builder.fmul(a, b))
_define_operator(operator.truediv, _NUMBER, lambda builder, a, b: builder.fdiv(a, b))
_define_operator(operator.lt, _MASK, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define_operator(operator.gt, _MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))

for _unary in (operator.neg, abs):
    type_callable(_unary)(lambda context: lambda value: _NUMBER if value == _NUMBER else None)


@lower_builtin(operator.neg, _NUMBER)  # type: ignore[untyped-decorator]
def _negate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fneg(values[0])


@lower_builtin(abs, _NUMBER)  # type: ignore[untyped-decorator]
def _absolute(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (value,) = values
    negated = builder.fneg(value)
    return builder.select(builder.fcmp_ordered(">", negated, value), negated, value)


# Indexing.

type_callable(operator.getitem)(lambda context: lambda vector, i: _NUMBER if vector == _VECTOR else None)
type_callable(operator.setitem)(
    lambda context: lambda vector, i, value: types.none if vector == _VECTOR else None
)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the address of vector[i], where those are the first two arguments of a call."""
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(values[0], [index])


@lower_builtin(operator.getitem, _VECTOR, types.Integer)  # type: ignore[untyped-decorator]
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=_ALIGNMENT)


@lower_builtin(operator.setitem, _VECTOR, types.Integer, types.Any)  # type: ignore[untyped-decorator]
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _in_every_lane(context, builder, values[2], signature.args[2])
    builder.store(value, _address(context, builder, signature, values), align=_ALIGNMENT)
    return context.get_dummy_value()


# Functions, which only kernels can call. They leave out the first argument, which Numba supplies.


def _function(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a definition that returns the signature of a function and the emitter of its code."""
    function: Callable[..., Any] = intrinsic(definition)
    return function


@_function
def lanes(typing_context: Any, array: Any) -> Any:
    """View a contiguous array of shape (length, LANES) as a vector that has a value for each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, _DOUBLES.as_pointer())

    if array.dtype != types.float64 or array.layout != "C":
        return None
    return _VECTOR(array), emit


@_function
def repeated(typing_context: Any, number: Any) -> Any:
    """Return a plain number in every lane."""
    return _NUMBER(number), lambda *call: _operands(*call)[0]


@_function
def where(typing_context: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two values in each lane, by the result of a comparison."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*_operands(context, builder, signature, values))

    return _NUMBER(mask, if_true, if_false), emit


def _emit_choice(comparison: str) -> Callable[..., Any]:
    """Return the emitter of: a if (a comparison b) else b."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

    return emit


@_function
def maximum(typing_context: Any, a: Any, b: Any) -> Any:
    """Return the larger of two values in each lane, or b where either is NaN."""
    return _NUMBER(a, b), _emit_choice(">")


@_function
def minimum(typing_context: Any, a: Any, b: Any) -> Any:
    """Return the smaller of two values in each lane, or b where either is NaN."""
    return _NUMBER(a, b), _emit_choice("<")


@_function
def total(typing_context: Any, value: Any) -> Any:
    """Return the sum of a value's lanes, as a plain number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], ir.IntType(32)(lane)) for lane in range(LANES)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(a, b) for a, b in zip(terms[:half], terms[half:], strict=True)]
        return terms[0]

    return types.float64(value), emit
