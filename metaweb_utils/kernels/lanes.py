"""`Lanes`: four floats that a kernel treats as one number, held in a vector register.

`as_lanes(a)` views a C-ordered float array of shape (..., WIDTH) as an array of `Lanes`, so an
equation is written once, as scalar code, and runs on four systems at a time:

    x, r, dx = as_lanes(abundance), as_lanes(growth_rate), as_lanes(slope)
    for i in range(len(x)):
        dx[i] = x[i] * (r[i] - x[i])

Arithmetic, `abs` and comparisons work lane by lane, and a plain number stands for itself in every
lane. A comparison gives a mask, for `where`, `any_lane`, `&`, `|` and `~`. `value[lane]` reads one
lane of either. Every lane runs the same instructions, so none depends on its neighbours. LLVM maps
the type to whatever the processor has: one AVX register, or two of SSE2 or NEON.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed, lower_cast
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4
LANE_NUMBERS = np.arange(float(WIDTH))
FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
_NUMBERS = (types.Float, types.Integer)


class _LanesType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, _NUMBERS) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.unsafe if isinstance(other, _NUMBERS) else None


class _MaskType(types.Type):
    pass


LANES, _MASK = _LanesType("Lanes"), _MaskType("Mask")
register_model(_LanesType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, FLOATS))
register_model(_MaskType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, _FLAGS))


def lane_zeros(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, WIDTH), aligned so that no vector straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    if not size:
        return np.zeros((*shape, WIDTH))
    memory = np.zeros(size + 8)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64 // 8
    return memory[first : first + size].reshape(*shape, WIDTH)


@lower_cast(types.Float, _LanesType)
@lower_cast(types.Integer, _LanesType)
def _broadcast(context: Any, builder: Any, kind: Any, target: Any, value: Any) -> Any:
    value = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(FLOATS, None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _define(operation: Any, operands: tuple[Any, ...], result: Any, emit: Any) -> None:
    """Teach numba an operator, which `emit(builder, *values)` turns into LLVM instructions."""

    def fits(*given: Any) -> bool:
        return any(kind in (LANES, _MASK) for kind in given) and all(
            kind == wanted or (wanted == LANES and isinstance(kind, _NUMBERS))
            for kind, wanted in zip(given, operands, strict=True)
        )

    def typer(*given: Any) -> Any:
        return result(*operands) if fits(*given) else None

    unary, binary = (lambda a: typer(a)), (lambda a, b: typer(a, b))
    type_callable(operation)(lambda context: unary if len(operands) == 1 else binary)
    lower_builtin(operation, *operands)(lambda context, builder, sig, args: emit(builder, *args))


def llvm_call(builder: Any, name: str, value: Any) -> Any:
    """Apply one of LLVM's own functions of one vector, such as `sqrt`."""
    kind = ir.FunctionType(FLOATS, [FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [value])


def _instruction(name: str, *leading: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*leading, *values, **options)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operation in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _define(_operation, (LANES, LANES), LANES, _instruction(_code, flags=["contract"]))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), (LANES, LANES), _MASK, _instruction("fcmp_ordered", _code))
_define(operator.ne, (LANES, LANES), _MASK, _instruction("fcmp_unordered", "!="))
for _operation in (operator.and_, operator.iand):
    _define(_operation, (_MASK, _MASK), _MASK, _instruction("and_"))
for _operation in (operator.or_, operator.ior):
    _define(_operation, (_MASK, _MASK), _MASK, _instruction("or_"))
_define(operator.invert, (_MASK,), _MASK, _instruction("not_"))
_define(operator.neg, (LANES,), LANES, _instruction("fneg"))
_define(abs, (LANES,), LANES, lambda builder, value: llvm_call(builder, "fabs", value))


@type_callable(operator.getitem)
def _type_one_lane(context: Any) -> Any:
    def typer(value: Any, lane: Any) -> Any:
        results = {LANES: types.float64, _MASK: types.boolean}
        return results.get(value) if isinstance(lane, types.Integer) else None

    return typer


@lower_builtin(operator.getitem, _LanesType, types.Integer)
@lower_builtin(operator.getitem, _MaskType, types.Integer)
def _one_lane(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.extract_element(*args)


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _first_vector(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data, FLOATS.as_pointer())


@intrinsic
def as_lanes(typing: Any, array: Any) -> Any:
    """View floats of shape (..., WIDTH) as an array of `Lanes`, with one dimension fewer."""
    if not _is_floats(array) or array.ndim < 2:
        return None
    view = types.Array(LANES, array.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        floats = context.make_array(array)(context, builder, args[0])
        lanes = context.make_array(view)(context, builder)
        context.populate_array(
            lanes,
            data=_first_vector(context, builder, array, args[0]),
            shape=cgutils.unpack_tuple(builder, floats.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, floats.strides)[:-1],
            itemsize=8 * WIDTH,
            meminfo=floats.meminfo,
        )
        return impl_ret_borrowed(context, builder, view, lanes._getvalue())

    return view(array), emit


@intrinsic
def load(typing: Any, array: Any) -> Any:
    """The `Lanes` in a float array of shape (WIDTH,)."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_first_vector(context, builder, array, args[0]), align=8)

    return (LANES(array), emit) if _is_floats(array) and array.ndim == 1 else None


@intrinsic
def store(typing: Any, array: Any, value: Any) -> Any:
    """Write `Lanes` to a float array of shape (WIDTH,)."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[1], _first_vector(context, builder, array, args[0]), align=8)
        return context.get_dummy_value()

    return (types.void(array, LANES), emit) if _is_floats(array) and array.ndim == 1 else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""
    return LANES(LANES), lambda context, builder, sig, args: args[0]


@intrinsic
def where(typing: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    """Choose lane by lane. A NaN on the side that is not chosen does no harm."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        # Without the fence, `a[i] = where(m, b, a[i])` becomes a masked store: slow on AMD.
        return llvm_call(builder, "arithmetic.fence", builder.select(*args))

    return LANES(_MASK, LANES, LANES), emit


@intrinsic
def swap(typing: Any, value: Any, pattern: Any) -> Any:
    """Exchange each lane with the lane numbered `lane ^ pattern`. Doing so twice undoes it."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        value, pattern = args
        for bit in (1, 2):
            order = ir.VectorType(cgutils.int32_t, WIDTH)([lane ^ bit for lane in range(WIDTH)])
            wanted = cgutils.is_true(builder, builder.and_(pattern, pattern.type(bit)))
            value = builder.select(wanted, builder.shuffle_vector(value, value, order), value)
        return value

    return LANES(LANES, types.int64), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Whether a mask is true in some lane."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(_MASK), emit


@intrinsic
def gather(typing: Any, array: Any, first: Any, places: Any, row: Any) -> Any:
    """In each lane, the float that lies `first + places[row, lane]` into a C-ordered array."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        listed = context.make_array(places)(context, builder, args[2]).data
        listed = builder.gep(listed, [builder.mul(args[3], args[3].type(WIDTH))])
        value = FLOATS(ir.Undefined)
        for lane in map(cgutils.int32_t, range(WIDTH)):
            number = builder.load(builder.gep(data, [builder.load(builder.gep(listed, [lane]))]))
            value = builder.insert_element(value, number, lane)
        return value

    return LANES(array, types.int64, places, types.int64), emit
