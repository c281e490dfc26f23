"""Compiles a record for the lanes, with the LLVM that comes with numba.

The result is a C function of five pointers to `Lanes`: three arrays of inputs, the results, and
scratch space. Kernels call it by its address (see `kernels.calls`), so new equations need no numba.
"""

import functools
import inspect
import math
import re
import struct
import sys
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.registry import cpu_target

from metaweb_utils.kernels.calls import MachineCode
from metaweb_utils.kernels.lane_math import exp, floor, log, maximum, minimum
from metaweb_utils.kernels.lanes import FLAGS, FLOATS, WIDTH, Register
from metaweb_utils.kernels.tracing.graph import COMPARISONS, LIBRARY, MEANING, Record, operands

# LLVM's time grows faster than a function's length, and Ctrl-C cannot stop it, so long records
# are compiled in pieces.
_PIECE = 2000
# The same processor as numba's, so that NUMBA_CPU_NAME governs both.
_TRIPLE, _CPU, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
_LANES = str(FLOATS)
_POINTERS = ("%in0", "%in1", "%in2", "%out", "%scratch")
_ARGUMENTS = ", ".join(f"ptr noalias {name}" for name in _POINTERS)
_DECLARATIONS = [f"declare double @{name}(double) nounwind readnone" for name in LIBRARY.values()]
_OF_ONE_FLOAT = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()])
# Each pointer and row that must be written, under the number of the node whose value it takes.
_Stores = dict[int, list[tuple[str, int]]]


class Function(MachineCode):
    """The machine code of a record.

    `kinds` says which kind of input each of the first three pointers holds. The last `aside`
    results go to the start of the scratch space, which must have `scratch` rows. Code that is not
    `optimised` compiles three times sooner.
    """

    _engine: Any = None

    def __init__(
        self,
        record: Record,
        kinds: Sequence[int],
        aside: int = 0,
        between: Callable[[], None] = lambda: None,
        optimised: bool = True,
    ) -> None:
        self._context, stores = llvm.create_context(), _handed_on(record, aside)
        self.scratch, self.operations = aside + len(stores), len(record)
        kept = len(record.outputs) - aside
        for index, number in enumerate(record.outputs):
            place = ("%out", index) if index < kept else ("%scratch", index - kept)
            stores.setdefault(number, []).append(place)
        self._level, pieces = 2 * optimised, []
        for first in range(0, max(len(record), 1), _PIECE):
            between()
            pieces.append(name := f"piece{first}")
            self._add(name, _piece(record, first, kinds, stores), _DECLARATIONS)
        if len(pieces) > 1:
            # A piece that ended by calling the next could take seven times as long to compile.
            calls, name = [f"void @{piece}({_ARGUMENTS})" for piece in pieces], "whole"
            self._add(name, [f"call {x}" for x in calls], [f"declare {x}" for x in calls])
        super().__init__(self._engine.get_function_address(name))

    def _add(self, name: str, lines: list[str], declarations: list[str]) -> None:
        head = f"define void @{name}({_ARGUMENTS}) nounwind {{"
        text = "\n".join([*declarations, head, *lines, "ret void", "}"])
        module = llvm.parse_assembly(text, self._context)
        if self._engine is None:
            target = llvm.Target.from_triple(_TRIPLE)
            machine = target.create_target_machine(_CPU, _FEATURES, opt=self._level, jit=True)
            self._engine = llvm.create_mcjit_compiler(module, machine)
        else:
            self._engine.add_module(module)
        self._engine.finalize_object()

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        if not exiting() and self._engine is not None:  # at exit, llvmlite may be gone already
            self._engine.close()  # first, since its modules live in the context
            self._context.close()


def _handed_on(record: Record, first_row: int) -> _Stores:
    """The row of scratch space for each value that a later piece needs."""
    rows: _Stores = {}
    for number in range(_PIECE, len(record)):
        for operand in operands(record.nodes[number]):
            if operand // _PIECE < number // _PIECE and operands(record.nodes[operand]):
                rows.setdefault(operand, [("%scratch", first_row + len(rows))])
    return rows


def _piece(record: Record, first: int, kinds: Sequence[int], stores: _Stores) -> list[str]:
    """The code of the piece of a record that begins at `first`. Node n has the name %vn."""
    nodes, lines, ready = record.nodes, list[str](), set[int]()

    def write(operation: str, result: str, *values: str) -> str:
        lines.append(_template(operation).format(result, *values))
        return result

    def row(pointer: str, index: int) -> str:
        lines.append(f"%p{len(lines)} = getelementptr {_LANES}, ptr {pointer}, i64 {index}")
        return f"ptr %p{len(lines) - 1}, align 8"

    def value(number: int) -> str:
        if number not in ready:
            node = nodes[number]
            if node[0] == "constant":
                return f"splat (double 0x{struct.pack('>d', node[1]).hex()})"
            if node[0] == "input":
                place = row(_POINTERS[kinds.index(node[1])], node[2])
            else:
                place = row(*stores[number][0])
            lines.append(f"%v{number} = load {_LANES}, {place}")
            ready.add(number)
        return f"%v{number}"

    for number, node in enumerate(nodes[first : first + _PIECE], first):
        if given := operands(node):
            name, values = node[0], [value(operand) for operand in given]
            if name in COMPARISONS:
                name, values = "as_number", [write(name, f"%mask{number}", *values)]
            elif name == "where" and given[0] >= first and nodes[given[0]][0] in COMPARISONS:
                values[0] = f"%mask{given[0]}"
            elif name == "where":
                values[0] = write("as_mask", f"%mask{number}", values[0])
            elif name in ("minimum", "maximum") and nodes[given[1]][0] == "constant":
                values.reverse()  # so that the test for NaN is folded away
            write(name, f"%v{number}", *values)
            ready.add(number)
        for place in stores.get(number, ()):
            lines.append(f"store {_LANES} {value(number)}, {row(*place)}")
    return lines


@functools.cache
def _template(operation: str) -> str:
    """A formula's instructions, with {0} for the name of its result, and {1} on for its operands.

    Filling that in is many times quicker than llvmlite's builder.
    """
    formula = _FORMULAS[operation]
    kinds = [FLAGS if name == "mask" else FLOATS for name in inspect.signature(formula).parameters]
    function = ir.Function(ir.Module(), ir.FunctionType(FLOATS, kinds), "template")
    builder = ir.IRBuilder(function.append_basic_block())
    result = formula(*(Register(builder, operand) for operand in function.args))
    text = "\n".join(map(str, builder.block.instructions))
    for place, value in enumerate([result.value, *function.args]):
        text = text.replace(value.get_reference(), f"{{{place}}}")
    return re.sub(r'%"([^"]*)"', r"{0}\1", text)


def _chain(a: Any, b: Any) -> Any:
    return (b == 0.0).select(b, (a == 0.0).select(a, a * b))


def _power(base: Any, exponent: Any) -> Any:
    size, half = exp(_chain(exponent, log(base.apply("fabs")))), exponent * 0.5
    sign = (half == floor(half)).select(1.0, (exponent == floor(exponent)).select(-1.0, math.nan))
    return (base < 0.0).select(sign * size, size)


def _floor_divide(a: Any, b: Any) -> Any:
    """A quotient that was rounded up to a whole number leaves a remainder of the wrong sign."""
    quotient = floor(a / b)
    remainder = quotient.fneg().apply("fma", b, a)
    return (remainder / b < 0.0).select(quotient - 1.0, quotient)


def _lane_by_lane(name: str, x: Any) -> Any:
    function = ir.Function(x.builder.module, _OF_ONE_FLOAT, name)
    for lane in range(WIDTH):
        x = x.insert_element(x.write("call", function, [x[lane]]), lane)
    return x


# Each of a record's operations, on `Register`s. A comparison gives a mask, and a parameter of that
# name takes one.
_FORMULAS: dict[str, Callable[..., Any]] = {
    **{name: MEANING[name] for name in ("add", "sub", "mul", "truediv", *COMPARISONS)},
    **{name: functools.partial(_lane_by_lane, in_c) for name, in_c in LIBRARY.items()},
    **{"exp": exp, "log": log, "pow": _power, "floordiv": _floor_divide, "chain": _chain},
    "neg": lambda x: x.fneg(),
    "abs": lambda x: x.apply("fabs"),
    "sqrt": lambda x: x.apply("sqrt"),
    "minimum": lambda a, b: (a != a).select(a, minimum(a, b)),
    "maximum": lambda a, b: (a != a).select(a, maximum(a, b)),
    "where": lambda mask, a, b: mask.select(a, b),
    "as_number": lambda mask: mask.select(1.0, 0.0),
    "as_mask": lambda x: x != 0.0,
}
