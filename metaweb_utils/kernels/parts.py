"""Kernels that are put together from parts, each of which is compiled when it is first needed.

A part is a `not_inlined` function of one argument, the context, which is a NamedTuple of arrays,
numbers and other NamedTuples. A part sees it through a pointer, so that no call copies it. Parts
call each other by address, so that no combination of them is compiled as a whole.
"""

import functools
import hashlib
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from metaweb_utils.kernels.calls import MachineCode, addresses
from metaweb_utils.kernels.compile import kernel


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
    """Call the part at this address on a context."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        pointer, reference = args[1], given
        if not isinstance(given, _Reference):
            copy = cgutils.alloca_once_value(builder, args[1])
            pointer, reference = builder.bitcast(copy, cgutils.voidptr_t), _Reference(given)
        kind: ir.FunctionType = context.call_conv.get_function_type(types.none, [reference])
        result = cgutils.alloca_once(builder, kind.args[0].pointee)
        failure = cgutils.alloca_once(builder, kind.args[1].pointee)  # no part raises one
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [result, failure, pointer])
        return context.get_dummy_value()

    return types.void(types.int64, given), emit


def _enter(part: Any, context: Any) -> None:
    run_part(part[0], context)


class _Part(MachineCode):
    def __init__(self, function: Any, context: _Reference) -> None:
        function.compile((context,))
        self._compiled = compiled = function.overloads[context,]
        self._address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


class Linker:
    """Compiles and runs parts, for contexts whose fields have the types of the example's."""

    def __init__(self, example: tuple[Any, ...]) -> None:
        self._context = _Reference(numba.typeof(example))
        self._parts: dict[Any, _Part] = {}
        self._address = functools.cache(lambda function: addresses(self.part(function)))
        self._enter = kernel(_enter)
        self._enter.compile((numba.typeof(addresses(None)), self._context.target))
        self._enter.disable_compile()  # the parts would misread a context of other types

    def part(self, function: Any) -> MachineCode:
        if function not in self._parts:
            self._parts[function] = _Part(function, self._context)
        return self._parts[function]

    def run(self, function: Any, context: tuple[Any, ...]) -> None:
        self._enter(self._address(function), context)


_linkers: dict[type, Linker] = {}


def linker_for(context: tuple[Any, ...]) -> Linker:
    """There is one for each class of context."""
    if type(context) not in _linkers:
        _linkers[type(context)] = Linker(context)
    return _linkers[type(context)]
