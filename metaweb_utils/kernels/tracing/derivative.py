"""How a record's results respond to its inputs: their derivatives, and their bounds."""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

from metaweb_utils.kernels.tracing.graph import STEPWISE, ZERO, Graph, Node, Record, Term, operands

Bounds = tuple[Term, Term]  # the least and the greatest value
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
    graph: Graph, record: Record, change: Callable[[int, int], Term | float]
) -> tuple[list[Term], list[Term]]:
    """A record's results in `graph`, and how they change if each input changes by `change`.

    At a kink this is the slope in the direction of the change, so `maximum(x, 0)` grows with x at
    x = 0. The branch of `where` that is not taken plays no part, even if it is NaN.
    """
    steep = record.downstream(lambda node: node[0] in _STEEP)
    vast = record.downstream(lambda node: node[0] in _VAST)
    values, changes = list[int](), [ZERO] * len(record)
    for number, node in enumerate(record.nodes):
        values.append(graph.copy_node(node, values))
        name, given = node[0], operands(node)
        if name == "input":
            changes[number] = graph.term(change(*node[1:])).number
        elif name not in STEPWISE and any(changes[n] != ZERO for n in given):
            terms = [Term(graph, column[n]) for n in given for column in (values, changes)]
            product = "chain" if number in steep else "mul"
            found = _change(name, product, Term(graph, values[-1]), *terms)
            if name in _LEVELLING and given[_LEVELLING[name]] in vast:
                # Far out on a sigmoid, an infinite slope inside meets a zero outside, which wins.
                finite = (abs(found) < math.inf).select(found, 0)
                found = (abs(terms[2 * _LEVELLING[name]]) > 1e150).select(finite, found)
            changes[number] = found.number
    results = [Term(graph, values[n]) for n in record.outputs]
    return results, [Term(graph, changes[n]) for n in record.outputs]


def _change(name: str, product: str, result: Term, a: Term, da: Term, *rest: Term) -> Term:
    apply = a.apply
    if name in _SLOPES:
        return apply(product, _SLOPES[name](a, result), da)
    if name in ("neg", "add", "sub"):
        return apply(name, da, *rest[1:])
    if name == "abs":
        return (a < 0).select(-da, a.select(da, abs(da)))
    if name == "where":
        return a.select(rest[1], rest[3])
    b, db = rest
    if name in ("mul", "chain"):
        return apply(product, da, b) + apply(product, a, db)
    if name == "truediv":
        return apply(product, da - apply(product, result, db), 1 / b)
    if name == "pow":
        by_base = apply("chain", b, apply("pow", a, b - 1))
        by_exponent = apply("chain", result, apply("log", a))
        return apply("chain", by_base, da) + apply("chain", by_exponent, db)
    unequal = (a < b).select(da, db) if name == "minimum" else (a < b).select(db, da)
    return a.equals(b).select(apply(name, da, db), unequal)


def dependence(record: Record, kind: int) -> list[int]:
    """For each result, a bit for each input of one kind by which its slope may differ from 0."""

    def bits(node: Node, *parts: int) -> int:
        if node[0] in STEPWISE or not parts:
            return 1 << node[2] if node[:2] == ("input", kind) else 0
        return parts[1] | parts[2] if node[0] == "where" else parts[0] | parts[-1]

    return record.walk(bits)


def bounds(graph: Graph, record: Record, given: Callable[[int, int], Bounds]) -> list[Bounds]:
    """Bounds on a record's results, in `graph`, from bounds on its inputs.

    An operation has its extremes at the corners of its operands' ranges. That holds only between
    the turns of a sine, and on one side of a switch, so the caller must look out for those.
    """

    def bounded(node: Node, *parts: Bounds) -> Bounds:
        name = node[0]
        if name == "input":
            return given(*node[1:])
        if name == "where":
            (condition, _), chosen, other = parts
            return condition.select(chosen[0], other[0]), condition.select(chosen[1], other[1])
        if name in ("abs", "cosh") or (name == "mul" and node[1] == node[2]):
            least, most = parts[0]
            if least != most:  # only the distance from 0 counts
                nearest = graph.term(0).maximum(least).maximum(-most)
                parts = ((nearest, (-least).maximum(most)),) * len(parts)
        corners = dict.fromkeys(graph.redo(node, *ends) for ends in itertools.product(*parts))
        return reduce(Term.minimum, corners), reduce(Term.maximum, corners)

    return record.walk(bounded)
