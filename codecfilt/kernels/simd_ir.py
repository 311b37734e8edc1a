"""What the primitives of simd.py mean, in LLVM IR that gives the same results on every CPU."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from codecfilt.kernels import machine_code

_I32 = ir.IntType(32)
_FEATURES = machine_code.host()[2].split(",")
WIDE = 32 if "+avx512bw" in _FEATURES else 16
# The x86 instructions for `mul_round`, by number of lanes. LLVM does not choose them by itself.
_MUL_ROUND = {16: "llvm.x86.avx2.pmul.hr.sw", 32: "llvm.x86.avx512.pmul.hr.sw.512"}


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"vector({dtype}x{lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(lanes)), list(lanes)))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> Any:
    if isinstance(kind, VectorType):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    single = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _I32(0))
    return _shuffle(builder, single, empty, [0] * vector.lanes)


def _widened(builder: Any, value: Any) -> Any:
    return builder.sext(value, ir.VectorType(_I32, value.type.count))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    vector = args[0].type
    signature = ir.FunctionType(result, [arg.type for arg in args])
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), args)


def _lanewise(function: Any, integer: Callable[..., Any] | None, real: Callable[..., Any] | None = None) -> None:
    """Teach numba `function` of two vectors, or of a vector and a scalar."""

    @type_callable(function)
    def _type(context: Any) -> Any:
        def typer(left, right):  # type: ignore[no-untyped-def]  # numba binds this signature, and rejects annotations
            vectors = {kind for kind in (left, right) if isinstance(kind, VectorType)}
            return vectors.pop() if len(vectors) == 1 else None

        return typer

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = signature.return_type
        emit = real if isinstance(vector.dtype, types.Float) else integer
        if emit is None:
            raise TypeError(f"{function.__name__} is not defined for {vector}")
        operands = [_as_vector(context, builder, *pair, vector) for pair in zip(args, signature.args, strict=True)]
        return emit(builder, *operands)

    for operands in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        lower_builtin(function, *operands)(lower)


def _picker(relation: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return (
        lambda builder, a, b: builder.select(builder.icmp_signed(relation, a, b), a, b),
        lambda builder, a, b: builder.select(builder.fcmp_ordered(relation, a, b), a, b),
    )


def _fusable(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a product and a sum become one instruction where the CPU has it."""
    return functools.partial(emit, flags=["contract"])


def _emit_mul_high(builder: Any, a: Any, b: Any) -> Any:
    product = builder.mul(_widened(builder, a), _widened(builder, b))
    return builder.trunc(builder.lshr(product, ir.Constant(product.type, [16] * product.type.count)), a.type)


def _emit_mul_round(builder: Any, a: Any, b: Any) -> Any:
    if "+avx2" in _FEATURES and a.type.count in (16, WIDE):
        signature = ir.FunctionType(a.type, [a.type, a.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, _MUL_ROUND[a.type.count]), (a, b))
    product = builder.mul(_widened(builder, a), _widened(builder, b))
    half, shift = (ir.Constant(product.type, [value] * product.type.count) for value in (1 << 14, 15))
    return builder.trunc(builder.lshr(builder.add(product, half), shift), a.type)


def _placeholder(name: str) -> Any:
    def only_in_kernels(left: Any, right: Any) -> Any:
        raise TypeError(f"{name} works inside kernels only")

    only_in_kernels.__name__ = only_in_kernels.__qualname__ = name
    return only_in_kernels


minimum = _placeholder("minimum")
maximum = _placeholder("maximum")
mul_high = _placeholder("mul_high")
mul_round = _placeholder("mul_round")
shift_right_unsigned = _placeholder("shift_right_unsigned")
add_clamped = _placeholder("add_clamped")

for _operators, _integer, _real in (
    ((operator.add, operator.iadd), ir.IRBuilder.add, _fusable(ir.IRBuilder.fadd)),
    ((operator.sub, operator.isub), ir.IRBuilder.sub, _fusable(ir.IRBuilder.fsub)),
    ((operator.mul, operator.imul), ir.IRBuilder.mul, _fusable(ir.IRBuilder.fmul)),
    ((operator.truediv,), None, ir.IRBuilder.fdiv),
    ((operator.and_,), ir.IRBuilder.and_, None),
    ((operator.rshift,), ir.IRBuilder.ashr, None),
    ((operator.lshift,), ir.IRBuilder.shl, None),
    ((shift_right_unsigned,), ir.IRBuilder.lshr, None),
    ((minimum,), *_picker("<")),
    ((maximum,), *_picker(">")),
    ((mul_high,), _emit_mul_high, None),
    ((mul_round,), _emit_mul_round, None),
    ((add_clamped,), lambda builder, a, b: _call(builder, "sadd.sat", a.type, a, b), None),
):
    for _operator in _operators:
        _lanewise(_operator, _integer, _real)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: VectorType) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    indices = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    pointer = builder.bitcast(builder.gep(array.data, [indices[-1]]), cgutils.voidptr_t)
    for index, stride in zip(indices[:-1], cgutils.unpack_tuple(builder, array.strides), strict=False):
        pointer = builder.gep(pointer, [builder.mul(index, stride)])
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        vector = VectorType(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = _address(context, builder, signature, args, vector)
            return builder.load(pointer, align=1, typ=context.get_value_type(vector))

        return (vector(array, index), emit) if len(index) == array.ndim else None

    return load


load4, load8, load16, load32 = _loader(4), _loader(8), _loader(16), _loader(32)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=1)
        return context.get_dummy_value()

    return (types.none(array, index, vector), emit) if vector.dtype == array.dtype else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(
            _address(context, builder, signature, args, VectorType(array.dtype, 1)), cgutils.voidptr_t
        )
        function = builder.module.declare_intrinsic(
            "llvm.prefetch", [pointer.type], ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        )
        # the arguments mean: for reading, into the L2 cache, as data
        builder.call(function, [pointer, _I32(0), _I32(2), _I32(1)])
        return context.get_dummy_value()

    return types.none(array, index), emit


@intrinsic
def ring_row(typing: Any, rows: Any, y: Any) -> Any:
    kind = rows.copy(ndim=1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ring, row = context.make_array(rows)(context, builder, args[0]), context.make_array(kind)(context, builder)
        count, width = cgutils.unpack_tuple(builder, ring.shape)
        index = builder.urem(context.cast(builder, args[1], y, types.intp), count)
        data = builder.gep(ring.data, [builder.mul(index, width)])
        context.populate_array(
            row, data=data, shape=[width], strides=[ring.itemsize], itemsize=ring.itemsize, meminfo=None
        )
        return row._getvalue()

    return (kind(rows, y), emit) if rows.ndim == 2 and rows.layout == "C" else None


def _saturated(builder: Any, value: Any, dtype: Any) -> Any:
    """Narrowing with saturation is one instruction, and without it several."""
    for name, limit in (("smax", dtype.minval), ("smin", dtype.maxval)):
        value = _call(builder, name, value.type, value, ir.Constant(value.type, [limit] * value.type.count))
    return value


def _converter(dtype: Any) -> Any:
    @intrinsic
    def convert(typing: Any, vector: Any) -> Any:
        result = VectorType(dtype, vector.lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            target = context.get_value_type(result)
            if isinstance(dtype, types.Float):
                return (builder.sitofp if vector.dtype.signed else builder.uitofp)(args[0], target)
            if isinstance(vector.dtype, types.Float):
                return builder.trunc(
                    _saturated(builder, builder.fptosi(args[0], ir.VectorType(_I32, vector.lanes)), dtype), target
                )
            if dtype.bitwidth == vector.dtype.bitwidth:
                return args[0]
            if dtype.bitwidth < vector.dtype.bitwidth:
                return builder.trunc(args[0], target)
            return (builder.sext if vector.dtype.signed else builder.zext)(args[0], target)

        return result(vector), emit

    return convert


to_uint8, to_int16, to_float = _converter(types.uint8), _converter(types.int16), _converter(types.float32)


def _emit_pair_sums(builder: Any, value: Any) -> Any:
    even, odd = (_shuffle(builder, value, value, range(first, value.type.count, 2)) for first in (0, 1))
    return builder.fadd(even, odd) if isinstance(value.type.element, ir.FloatType) else builder.add(even, odd)


@intrinsic
def pair_sums(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _emit_pair_sums(builder, args[0])

    return VectorType(vector.dtype, vector.lanes // 2)(vector), emit


@intrinsic
def pair_products(typing: Any, left: Any, right: Any) -> Any:
    """This is one instruction on most CPUs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _emit_pair_sums(builder, builder.mul(_widened(builder, args[0]), _widened(builder, args[1])))

    return VectorType(types.int32, left.lanes // 2)(left, right), emit


@intrinsic
def repeat4(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[0], [lane // 4 for lane in range(4 * vector.lanes)])

    return VectorType(vector.dtype, 4 * vector.lanes)(vector), emit


@intrinsic
def join(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[1], range(2 * left.lanes))

    return VectorType(left.dtype, 2 * left.lanes)(left, right), emit


@intrinsic
def slide(typing: Any, before: Any, after: Any, count: Any) -> Any:
    """A shuffle must be a constant. Where `count` is one too, the choice among them costs nothing."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[1]
        for step in (1, 2, 4, after.lanes - 1):
            slid = _shuffle(builder, args[0], args[1], range(after.lanes - step, 2 * after.lanes - step))
            result = builder.select(builder.icmp_signed("==", args[2], args[2].type(step)), slid, result)
        return result

    return after(before, after, count), emit


@intrinsic
def as_int16(typing: Any, vector: Any) -> Any:
    result = VectorType(types.int16, vector.lanes // 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(vector), emit


@intrinsic
def reverse(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[0], range(vector.lanes)[::-1])

    return vector(vector), emit


def _splatter(dtype: Any, lanes: int) -> Any:
    @intrinsic
    def splat(typing: Any, value: Any) -> Any:
        vector = VectorType(dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _as_vector(context, builder, args[0], value, vector)

        return vector(value), emit

    return splat


floats8, floats16 = _splatter(types.float32, 8), _splatter(types.float32, 16)
ints8, shorts16 = _splatter(types.int32, 8), _splatter(types.int16, 16)
load_wide, load_quarter, wide_shorts = _loader(WIDE), _loader(WIDE // 4), _splatter(types.int16, WIDE)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        if not isinstance(vector.dtype, types.Float):
            return _call(builder, "vector.reduce.add", value.type.element, value)
        while value.type.count > 1:
            value = _emit_pair_sums(builder, value)
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), emit


@intrinsic
def absolute_distance(typing: Any, left: Any, right: Any) -> Any:
    """Emit it in the form that compilers turn into one instruction."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.VectorType(_I32, left.lanes)
        difference = builder.sub(builder.zext(args[0], wide), builder.zext(args[1], wide))
        return _call(builder, "vector.reduce.add", _I32, _call(builder, "abs", wide, difference, ir.IntType(1)(0)))

    return types.int32(left, right), emit


@intrinsic
def transposed(typing: Any, rows: Any) -> Any:
    interleave = ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
    pairs = ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
    halves = ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        v = cgutils.unpack_tuple(builder, args[0])
        v = [_shuffle(builder, v[i], v[i + 1], lanes) for i in (0, 2, 4, 6) for lanes in interleave]
        v = [_shuffle(builder, v[i], v[i + 2], lanes) for i in (0, 1, 4, 5) for lanes in pairs]
        v = [_shuffle(builder, v[i], v[i + 4], lanes) for lanes in halves for i in range(4)]
        return context.make_tuple(builder, rows, v)

    return rows(rows), emit
