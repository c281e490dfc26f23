"""Lets a kernel call machine code by its address. Unlike a function, that keeps the cache."""

import ctypes
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from metaweb_utils.kernels.lanes import FLOATS

_inside = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class MachineCode:
    """Machine code, which is freed with this object. Only `addresses` tells where it is."""

    _address: int


def addresses(*codes: MachineCode | None) -> np.ndarray:
    """The address of each, or 0 for None, in an array that keeps them all alive."""
    return _owned([code._address if code else 0 for code in codes], codes)


def generator_address(*rngs: np.random.Generator) -> np.ndarray:
    """Stands for generators in a tuple, where they themselves would slow every call."""
    return _owned([_inside(rng.bit_generator.capsule, b"BitGenerator") for rng in rngs], rngs)


def _owned(values: list[int], owner: object) -> np.ndarray:
    cells: Any = (ctypes.c_int64 * len(values))(*values)
    cells.owner = owner
    return np.frombuffer(cells, np.int64)


@intrinsic
def generator_at(typing: Any, address: Any) -> Any:
    """The generator behind a `generator_address`, for a function that counts no references."""
    kind = numba.typeof(np.random.default_rng(0))

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        rng = cgutils.create_struct_proxy(kind)(context, builder)
        bits = cgutils.create_struct_proxy(numba.typeof(np.random.PCG64(0)))(context, builder)
        fields = builder.inttoptr(args[0], cgutils.intp_t.as_pointer())
        # In the order of NumPy's bitgen_t.
        names = "state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"
        for place, name in enumerate(names):
            setattr(bits, name, builder.load(builder.gep(fields, [cgutils.intp_t(place)])))
        rng.bit_generator = bits._getvalue()
        return rng._getvalue()

    return kind(types.int64), emit


@intrinsic
def row(typing: Any, array: Any, index: Any) -> Any:
    """A pointer to the `Lanes` with this index, counted through all of a C-ordered array."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        place = builder.gep(builder.bitcast(data, FLOATS.as_pointer()), [args[1]])
        return builder.bitcast(place, cgutils.voidptr_t)

    return types.voidptr(array, types.int64), emit


@intrinsic
def call(typing: Any, address: Any, a: Any, b: Any, c: Any, results: Any, scratch: Any) -> Any:
    """Run a `machine_code.Function` on five pointers from `row`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 5)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(types.int64, *[types.voidptr] * 5), emit
