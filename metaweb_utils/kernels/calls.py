"""Lets a kernel call machine code by its address. Unlike a function, that keeps the cache.

The code is a compiled record, or a part. A part is a `not_inlined` function of one argument, the
context, which is a NamedTuple of arrays, numbers and other NamedTuples. It sees that through a
pointer, so that no call copies it. Each part is compiled when it is first needed, and alone.
"""

import ctypes
import functools
import hashlib
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from metaweb_utils.kernels.compile import kernel
from metaweb_utils.kernels.lanes import FLOATS, formula

_inside = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class MachineCode:
    """Machine code, which is freed with this object. Only `addresses` tells where it is."""

    def __init__(self, address: int) -> None:
        self._address = address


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


@formula(types.void(types.int64, *[types.voidptr] * 5))
def call(address: Any, a: Any, b: Any, c: Any, results: Any, scratch: Any) -> None:
    """Run a `machine_code.Function` on five pointers from `row`."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 5)
    address.inttoptr(kind.as_pointer()).call([a, b, c, results, scratch])


class _Reference(types.Type):
    """A pointer to a NamedTuple, whose fields read as if it were the tuple itself."""

    def __init__(self, target: Any) -> None:
        self.target = target
        digest = hashlib.sha256(f"{target} {target.fields}".encode()).hexdigest()[:12]
        super().__init__(f"{target.instance_class.__name__}_{digest}")

    def field(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


register_model(_Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return reference.field(name) if name in reference.target.fields else None


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    whole = builder.bitcast(pointer, context.get_value_type(reference.target).as_pointer())
    place = cgutils.gep_inbounds(builder, whole, 0, reference.target.fields.index(name))
    if isinstance(reference.field(name), _Reference):
        return builder.bitcast(place, cgutils.voidptr_t)
    return _load_constant(builder, place)


def _load_constant(builder: Any, place: Any) -> Any:
    """Tell LLVM that the value cannot change. It heeds that only for one number at a time."""
    kind = place.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(ir.Undefined)
    for i in range(len(kind.elements)):
        part = _load_constant(builder, cgutils.gep_inbounds(builder, place, 0, i))
        value = builder.insert_value(value, part, i)
    return value


@intrinsic
def run_part(typing: Any, address: Any, given: Any) -> Any:
    """Call the part at this address on a context. An address of 0 stands for no part."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        pointer, reference = args[1], given
        if not isinstance(given, _Reference):
            copy = cgutils.alloca_once_value(builder, args[1])
            pointer, reference = builder.bitcast(copy, cgutils.voidptr_t), _Reference(given)
        kind: ir.FunctionType = context.call_conv.get_function_type(types.none, [reference])
        result = cgutils.alloca_once(builder, kind.args[0].pointee)
        failure = cgutils.alloca_once(builder, kind.args[1].pointee)  # no part raises one
        with builder.if_then(cgutils.is_true(builder, args[0])):
            builder.call(builder.inttoptr(args[0], kind.as_pointer()), [result, failure, pointer])

    return types.void(types.int64, given), emit


def _enter(address: int, context: Any) -> None:
    run_part(address, context)


class Linker:
    """Compiles and runs parts, for contexts whose fields have the types of the example's."""

    def __init__(self, example: tuple[Any, ...]) -> None:
        self._context, self._enter = _Reference(numba.typeof(example)), kernel(_enter)
        self._enter.compile((types.int64, self._context.target))
        self._enter.disable_compile()  # the parts would misread a context of other types
        self.part = functools.cache(self._compile)  # which keeps each function, and so its code

    def _compile(self, function: Any) -> MachineCode:
        function.compile((self._context,))
        compiled = function.overloads[self._context,]
        return MachineCode(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def run(self, function: Any, context: tuple[Any, ...]) -> None:
        self._enter(self.part(function)._address, context)


_linkers: dict[type, Linker] = {}


def linker_for(context: tuple[Any, ...]) -> Linker:
    """There is one for each class of context."""
    if type(context) not in _linkers:
        _linkers[type(context)] = Linker(context)
    return _linkers[type(context)]
