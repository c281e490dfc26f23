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
import inspect
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed, lower_cast
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4
LANE_NUMBERS = np.arange(float(WIDTH))
FLOATS, FLAGS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_ORDER = ir.VectorType(cgutils.int32_t, WIDTH)  # of the lanes, in a shuffle
_ONE_ROW = types.Array(types.float64, 1, "C", readonly=True)


class _LanesType(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


class _MaskType(types.Type):
    pass


LANES, _MASK = _LanesType("Lanes"), _MaskType("Mask")
register_model(_LanesType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, FLOATS))
register_model(_MaskType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, FLAGS))


def lane_zeros(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, WIDTH), aligned so that no vector straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + 8)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64 // 8
    return memory[first : first + size].reshape(*shape, WIDTH)


@lower_cast(types.Float, _LanesType)
@lower_cast(types.Integer, _LanesType)
def _broadcast(context: Any, builder: Any, kind: Any, target: Any, value: Any) -> Any:
    value = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(FLOATS, None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, _ORDER(None))


class Register:
    """A value in the machine code that is being written, where each use adds an instruction.

    It has the operators of `Lanes`, and the methods of llvmlite's builder, as in `x.bitcast(kind)`.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __getattr__(self, instruction: str) -> Any:
        return partial(self.write, instruction, self)

    def write(self, instruction: str, *operands: Any, **options: Any) -> Any:
        """A float among the operands stands for itself in every lane."""
        written = getattr(self.builder, instruction)(*map(_operand, operands), **options)
        return Register(self.builder, written)

    def apply(self, name: str, *others: Any) -> Any:
        """One of LLVM's own functions of vectors, such as `sqrt`."""
        module, kind = self.builder.module, ir.FunctionType(FLOATS, [FLOATS] * (1 + len(others)))
        function = cgutils.get_or_insert_function(module, kind, f"llvm.{name}.v{WIDTH}f64")
        return self.write("call", function, [self, *others])


def _operand(given: Any) -> Any:
    if isinstance(given, list):
        return [_operand(part) for part in given]
    if isinstance(given, int | float):
        return FLOATS([given] * WIDTH) if isinstance(given, float) else cgutils.intp_t(given)
    return given.value if isinstance(given, Register) else given


def formula(signature: Any, operation: Any = None) -> Callable[[Any], Any]:
    """Let kernels call a function of `Register`s, or use it for one of Python's operations.

    The function is run while the kernel is compiled. It is given an array as a pointer to its data.
    """

    def teach_numba(function: Any) -> Any:
        def typer_in(context: Any) -> Any:
            def typer(*given: Any) -> Any:
                if operation and signature.args[0] not in given:  # leave plain numbers to numba
                    return None
                pairs = list(zip(given, signature.args, strict=True))
                if not all(context.can_convert(*pair) for pair in pairs):
                    return None
                return signature.replace(args=[a if _is_array(a) else b for a, b in pairs])

            vars(typer)["pysig"] = inspect.signature(function)
            return typer

        def emit(context: Any, builder: Any, called: Any, values: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, x).data if _is_array(kind) else x
                for kind, x in zip(called.args, values, strict=True)
            ]
            result = function(*(Register(builder, value) for value in values))
            return result and result.value

        type_callable(operation or function)(typer_in)
        lower_builtin(operation or function, *map(type, signature.args))(emit)
        return function

    return teach_numba


def _is_array(kind: Any) -> bool:
    return isinstance(kind, types.Array)


def _operator(name: str, signature: Any, instruction: str, *leading: str, **options: Any) -> None:
    """Give an operator to `Register`s and to kernels, also in its form that assigns."""

    def binary(a: Register, b: Any) -> Any:
        return a.write(instruction, *leading, a, b, **options)

    setattr(Register, f"__{name}__", binary)
    for form in {f"__{name}__", f"__i{name}__"} & vars(operator).keys():
        formula(signature, getattr(operator, form))(binary)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _operator(_name, LANES(LANES, LANES), _code, flags=["contract"])
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _operator(_name, _MASK(LANES, LANES), "fcmp_ordered", _code)
_operator("ne", _MASK(LANES, LANES), "fcmp_unordered", "!=")
_operator("and", _MASK(_MASK, _MASK), "and_")
_operator("or", _MASK(_MASK, _MASK), "or_")
_operator("getitem", types.float64(LANES, types.int64), "extract_element")
_operator("getitem", types.boolean(_MASK, types.int64), "extract_element")
formula(_MASK(_MASK), operator.invert)(lambda mask: mask.not_())
formula(LANES(LANES), operator.neg)(lambda x: x.fneg())
formula(LANES(LANES), abs)(lambda x: x.apply("fabs"))


@intrinsic
def as_lanes(typing: Any, array: Any) -> Any:
    """View floats of shape (..., WIDTH) as an array of `Lanes`, with one dimension fewer."""
    floats_in_order = _is_array(array) and array.dtype == types.float64 and array.layout == "C"
    if not floats_in_order or array.ndim < 2:
        return None
    view = types.Array(LANES, array.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        floats = context.make_array(array)(context, builder, args[0])
        lanes = context.make_array(view)(context, builder)
        context.populate_array(
            lanes,
            data=builder.bitcast(floats.data, FLOATS.as_pointer()),
            shape=cgutils.unpack_tuple(builder, floats.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, floats.strides)[:-1],
            itemsize=8 * WIDTH,
            meminfo=floats.meminfo,
        )
        return impl_ret_borrowed(context, builder, view, lanes._getvalue())

    return view(array), emit


@formula(LANES(_ONE_ROW))
def load(array: Any) -> Any:
    """The `Lanes` in a float array of shape (WIDTH,)."""
    return array.bitcast(FLOATS.as_pointer()).load(align=8)


@formula(types.void(_ONE_ROW, LANES))
def store(array: Any, value: Any) -> None:
    """Write `Lanes` to a float array of shape (WIDTH,)."""
    value.store(array.bitcast(FLOATS.as_pointer()), align=8)


@formula(types.void(_ONE_ROW, _MASK, LANES))
def update(array: Any, mask: Any, value: Any) -> None:
    """The same, but only in the lanes of a mask."""
    store(array, where(mask, value, load(array)))


@formula(LANES(LANES))
def splat(value: Any) -> Any:
    """One number in every lane."""
    return value


@formula(LANES(_MASK, LANES, LANES))
def where(mask: Any, if_true: Any, if_false: Any) -> Any:
    """Choose lane by lane. A NaN on the side that is not chosen does no harm."""
    # Without the fence, `a[i] = where(m, b, a[i])` becomes a masked store: slow on AMD.
    return mask.select(if_true, if_false).apply("arithmetic.fence")


@formula(LANES(LANES, types.int64))
def swap(value: Any, pattern: Any) -> Any:
    """Exchange each lane with the lane numbered `lane ^ pattern`. Doing so twice undoes it."""
    for bit in (1, 2):
        swapped = value.shuffle_vector(value, _ORDER([lane ^ bit for lane in range(WIDTH)]))
        value = value.write("icmp_unsigned", "!=", pattern & bit, 0).select(swapped, value)
    return value


@formula(types.boolean(_MASK))
def any_lane(mask: Any) -> Any:
    """Whether a mask is true in some lane."""
    bits = ir.IntType(WIDTH)
    return mask.write("icmp_unsigned", "!=", mask.bitcast(bits), bits(0))


@formula(LANES(types.float64[:, :, ::1], types.int64, types.int32[:, ::1], types.int64))
def gather(array: Any, first: Any, places: Any, row: Any) -> Any:
    """In each lane, the float that lies `first + places[row, lane]` into an array."""
    array, places, value = array.gep([first]), places.gep([row.mul(WIDTH)]), 0.0
    for lane in range(WIDTH):
        number = array.gep([places.gep([lane]).load()]).load()
        value = number.write("insert_element", value, number, lane)
    return value
