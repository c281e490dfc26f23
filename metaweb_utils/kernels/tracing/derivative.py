"""How a record's results respond to its inputs: their derivatives, and their bounds."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from metaweb_utils.kernels.tracing.graph import ZERO, Graph, Record, Term, is_stepwise, operands

Bounds = tuple[int, int]  # the nodes of the least and the greatest value
# The slope of a function of one value, from that value and the result.
_SLOPES: dict[str, Callable[[Term, Term], Any]] = {
    "exp": lambda a, result: result,
    "expm1": lambda a, result: result + 1,
    "log": lambda a, result: 1 / a,
    "log1p": lambda a, result: 1 / (1 + a),
    "sqrt": lambda a, result: 0.5 / result,
    "sin": lambda a, result: a.apply("cos", a),
    "cos": lambda a, result: -a.apply("sin", a),
    "tan": lambda a, result: 1 + result * result,
    "sinh": lambda a, result: a.apply("cosh", a),
    "cosh": lambda a, result: a.apply("sinh", a),
    "tanh": lambda a, result: 1 - result * result,
    "arcsin": lambda a, result: 1 / a.apply("sqrt", 1 - a * a),
    "arccos": lambda a, result: -1 / a.apply("sqrt", 1 - a * a),
    "arctan": lambda a, result: 1 / (1 + a * a),
    "arcsinh": lambda a, result: 1 / a.apply("sqrt", 1 + a * a),
}
_STEEP = ("pow", "sqrt", "log", "log1p", "arcsin", "arccos", "chain")  # slopes that can be infinite
_VAST = ("exp", "expm1", "sinh", "cosh", "pow")  # results that can overflow
_LEVELLING = {"truediv": 1, "exp": 0, "expm1": 0, "tanh": 0, "arctan": 0}  # and in which operand


def differentiate(
    graph: Graph, record: Record, change: Callable[[int, int], int]
) -> tuple[list[int], list[int]]:
    """A record's results in `graph`, and how they change if each input changes by `change`.

    At a kink this is the slope in the direction of the change, so `maximum(x, 0)` grows with x at
    x = 0. The branch of `where` that is not taken plays no part, even if it is NaN.
    """
    values: list[int] = []
    changes: list[int] = []
    steep: list[bool] = []
    vast: list[bool] = []
    for node in record.nodes:
        values.append(graph.copy_node(node, values))
        given = operands(node)
        steep.append(node[0] in _STEEP or any(steep[number] for number in given))
        vast.append(node[0] in _VAST or any(vast[number] for number in given))
        if node[0] == "input":
            changes.append(change(*node[1:]))
        elif is_stepwise(node) or all(changes[number] == ZERO for number in given):
            changes.append(ZERO)
        else:
            terms = [
                Term(graph, column[number]) for number in given for column in (values, changes)
            ]
            product = "chain" if steep[-1] else "mul"
            change_here = _change(node[0], product, Term(graph, values[-1]), *terms)
            if node[0] in _LEVELLING and vast[given[_LEVELLING[node[0]]]]:
                change_here = _levelled(change_here, terms[2 * _LEVELLING[node[0]]])
            changes.append(change_here.number)
    return [values[n] for n in record.outputs], [changes[n] for n in record.outputs]


def _levelled(change: Term, operand: Term) -> Term:
    """Far out on a sigmoid, an infinite slope inside meets a zero outside, and the zero wins."""
    apply = change.apply
    finite = apply("where", apply("lt", abs(change), math.inf), change, 0)
    return apply("where", apply("lt", 1e150, abs(operand)), finite, change)


def _change(name: str, product: str, result: Term, a: Term, da: Term, *rest: Term) -> Term:
    apply = result.apply
    if name in _SLOPES:
        return apply(product, _SLOPES[name](a, result), da)
    if name == "neg":
        return -da
    if name == "abs":
        return apply("where", apply("lt", a, 0), -da, apply("where", a, da, abs(da)))
    if name == "where":
        return apply("where", a, rest[1], rest[3])
    b, db = rest
    if name in ("add", "sub"):
        return apply(name, da, db)
    if name in ("mul", "chain"):
        return apply(product, da, b) + apply(product, a, db)
    if name == "truediv":
        return apply(product, da - apply(product, result, db), 1 / b)
    if name == "pow":
        by_base = apply("chain", b, apply("pow", a, b - 1))
        by_exponent = apply("chain", result, apply("log", a))
        return apply("chain", by_base, da) + apply("chain", by_exponent, db)
    if_less, if_more = (da, db) if name == "minimum" else (db, da)
    unequal = apply("where", apply("lt", a, b), if_less, if_more)
    return apply("where", apply("eq", a, b), apply(name, da, db), unequal)


def dependence(record: Record, kind: int) -> list[int]:
    """For each result, a bit for each input of one kind by which its slope may differ from 0."""
    bits: list[int] = []
    for node in record.nodes:
        found = 1 << node[2] if node[:2] == ("input", kind) else 0
        if not is_stepwise(node):
            for number in operands(node)[node[0] == "where" :]:
                found |= bits[number]
        bits.append(found)
    return [bits[number] for number in record.outputs]


def bounds(graph: Graph, record: Record, given: Callable[[int, int], Bounds]) -> list[Bounds]:
    """Bounds on a record's results, in `graph`, from bounds on its inputs.

    An operation has its extremes at the corners of its operands' ranges. That holds only between
    the turns of a sine, and on one side of a switch, so the caller must look out for those.
    """
    found: list[Bounds] = []
    for node in record.nodes:
        name, parts = node[0], [found[part] for part in operands(node)]
        if name == "input":
            found.append(given(*node[1:]))
        elif name == "constant":
            found.append((graph.constant(node[1]),) * 2)
        elif name == "where":
            (condition, _), chosen, other = parts
            least = graph.apply(name, condition, chosen[0], other[0])
            found.append((least, graph.apply(name, condition, chosen[1], other[1])))
        else:
            if name in ("abs", "cosh") or (name == "mul" and node[1] == node[2]):
                parts = [_magnitude(graph, *parts[0])] * len(parts)
            corners = dict.fromkeys(graph.apply(name, *ends) for ends in itertools.product(*parts))
            first, *rest = corners
            found.append((graph.fold("minimum", rest, first), graph.fold("maximum", rest, first)))
    return [found[number] for number in record.outputs]


def _magnitude(graph: Graph, least: int, most: int) -> Bounds:
    if least == most:
        return least, most
    nearest = graph.fold("maximum", [least, graph.apply("neg", most)], ZERO)
    return nearest, graph.apply("maximum", graph.apply("neg", least), most)
