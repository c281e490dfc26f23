"""Rewrites a record so that the solver neither steps over anything in it nor stumbles on it.

A solver sees only the points that it evaluates. `safeguarded` applies all the remedies in turn.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from metaweb_utils.kernels.tracing.graph import STEPWISE, Graph, Input, Node, Record, Term, is_input
from metaweb_utils.model.system import Form

_MOST_LANDMARKS = 10_000
_KINKS = ("minimum", "maximum", "abs")
_STEEP = ("exp", "expm1", "tanh", "arctan", "sinh", "cosh", "pow")
_SMOOTH = ("constant", "input", "add", "sub", "neg", "mul", "truediv")
_MOST_RAMPS = _MOST_LANDMARKS // 5
_VARYING = int(Input.STATES | Input.TIME)


def safeguarded(graph: Graph, record: Record, form: Form) -> tuple[list[Term], list[Term], Term]:
    """Its results in `graph`, the landmarks to watch for, and the time of its next switch."""
    if form.ramps:
        record = _rewritten(record, partial(_ramped, form))
    if form.watch and 0 < _count(record, "lt", "le") <= _MOST_RAMPS:
        record = _softened(record, form.n_species)
    safe = _rewritten(record, _exact_near_zero) if record.uses("exp") else record
    if safe.uses("pow", "sqrt"):
        safe = _guarded(safe, form.n_species)
    results, switch = _settled(graph, safe)
    if not form.watch:
        return results, [], switch
    marks, next_mark = _settled(graph, _landmarks(record, form.n_species))
    return (results, [x for x in marks if x.reads & _VARYING], switch.minimum(next_mark))


def _rewritten(record: Record, rule: Callable[..., Term], graph: Graph | None = None) -> Record:
    """A copy, in which `rule(node, value, *operands)` stands for each value."""
    graph = graph or Graph()

    def copy(node: Node, *terms: Term) -> Term:
        return rule(node, graph.redo(node, *terms), *terms)

    return graph.record(record.walk(copy))


def _ramped(form: Form, node: Node, value: Term, *terms: Term) -> Term:
    """A parameter that changes along a straight line has two more, for its slope and its start."""
    if not is_input(node, Input.PARAMETERS) or node[2] not in form.ramps:
        return value
    slope, since = (value.graph.input(node[1], i) for i in form.ramp_inputs(node[2]))
    return value + slope * (value.graph.input(Input.TIME) - since)


def _exact_near_zero(node: Node, value: Term, *terms: Term) -> Term:
    """Writes `1 - exp(x)` as a series where x is small, since rounding would leave nothing."""
    if node[0] == "sub" and ("constant", 1) in [term.node for term in terms]:
        for sign, term in zip((1, -1), terms, strict=True):
            if term.node[0] == "exp":
                x = Term(term.graph, term.node[1])
                series = sign * x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
                return (abs(x) < 1e-3).select(series, value)
    return value


def _guarded(record: Record, n_species: int) -> Record:
    """A stage of a step may take a population just below 0, and its root must not then be NaN."""
    graph = Graph()
    clipped: dict[int, int] = {}  # what each value would be if no population were below 0

    def guard(node: Node, value: Term, *terms: Term) -> Term:
        parts = [clipped[x.number] for x in terms]
        at_zero = graph.apply(node[0], *parts) if parts else value.number
        if is_input(node, Input.STATES) and node[2] < n_species:
            at_zero = value.maximum(0).number
        elif node[0] in ("pow", "sqrt") and parts[0] != terms[0].number:
            base, *exponent = terms
            safe = (base < 0).select(Term(graph, parts[0]), base)
            if exponent:
                safe = exponent[0].equals(exponent[0] // 1).select(base, safe)
            value = value.apply(node[0], safe, *exponent)
        clipped[value.number] = at_zero
        return value

    return _rewritten(record, guard, graph)


class _Shape(NamedTuple):
    """How one value of a record varies."""

    variables: frozenset[tuple[int, int]] = frozenset()  # at most two of those that it reads
    timed: bool = False
    crosses: bool = False  # whether it may pass through 0
    bent: bool = False  # whether it was made with a switch, a kink or a square
    curved: bool = False  # whether it is a square, or a product of two functions of the time
    negative: bool = False  # plainly so

    @property
    def varies(self) -> bool:
        return self.timed or bool(self.variables)


def _shape(n_species: int, node: Node, *given: _Shape) -> _Shape:
    name, parts = node[0], [shape for shape in given if shape.varies]
    negative = name == "neg" or (name == "constant" and node[1] < 0)
    if is_input(node, Input.STATES):
        return _Shape(frozenset([node[1:]]), crosses=node[2] >= n_species)
    if not parts:
        return _Shape(timed=is_input(node, Input.TIME), negative=negative)
    variables = frozenset(sorted(parts[0].variables.union(*(x.variables for x in parts)))[:2])
    timed, crossing = any(x.timed for x in parts), any(x.crosses for x in parts)
    scaled = len(parts) == 1 and name in ("neg", "mul", "truediv")
    crosses = name in ("sub", "sin", "cos", "log") or (scaled and crossing)
    if name == "add":
        crosses = timed or crossing or (len(parts) == 1 and any(x.negative for x in given))
    seasons = timed and not variables and len(parts) == 2
    curved = name == "mul" and (node[1] == node[2] or seasons)
    bent = curved or name in STEPWISE + _KINKS or any(x.bent for x in parts)
    return _Shape(variables, timed, crosses, bent, curved, negative)


def _landmarks(record: Record, n_species: int) -> Record:
    """Whole numbers, one of which changes at each landmark.

    A short season or a narrow band always contains a point at which a comparison flips, a kink
    bends, a sine turns, or the argument of a bell or a sigmoid passes 0. Those are its landmarks,
    and a step that ends on one cannot miss it.
    """
    smooth = all(x[0] in _SMOOTH and (x[0] != "mul" or x[1] != x[2]) for x in record.nodes)
    if smooth and not record.inputs(Input.TIME):
        return Record((), ())
    shapes = record.walk(partial(_shape, n_species), every=True)
    # Going into something steep can make a gentle turn a narrow peak.
    steep = [node[2] for node in record.nodes if node[0] == "truediv"]
    for node, shape in zip(record.nodes, shapes, strict=True):
        if shape.curved or node[0] in STEPWISE + _KINKS + _STEEP:
            steep += node[1:]
    graph, sharpened = Graph(), record.upstream(steep)
    copies, found = list[int](), list[Term]()
    for number, (node, shape) in enumerate(zip(record.nodes, shapes, strict=True)):
        copies.append(graph.copy_node(node, copies))
        name, parts, simple = node[0], node[1:], len(shape.variables) < 2
        if not shape.varies or (name in _SMOOTH and not shape.curved):
            continue
        terms = [Term(graph, copies[part]) for part in parts]
        if name in STEPWISE and name != "eq":
            found.append(Term(graph, copies[number]))
        elif name in _KINKS:
            # A lone kink between several variables makes no band, and may bend very often.
            if simple or shape.timed or any(shapes[part].bent for part in parts):
                found.append(terms[0] < (0 if name == "abs" else terms[1]))
        elif simple and (number in sharpened or name in ("tanh", "arctan")):
            if name in ("sin", "cos"):
                found.append((terms[0] + math.pi / 2 if name == "sin" else terms[0]) // math.pi)
            elif name in _STEEP or shape.curved:
                found += [x < 0 for x, n in zip(terms, parts, strict=True) if shapes[n].crosses]
    marks = dict.fromkeys(found)
    return graph.record(marks if len(marks) <= _MOST_LANDMARKS else ())


def can_soften(record: Record) -> bool:
    """Whether every jump that the state can cause becomes a ramp."""
    return _count(record, "lt", "le") <= _MOST_RAMPS and not _count(record, "floordiv")


def _count(record: Record, *names: str) -> int:
    """How many operations of these kinds read the state."""
    reading = record.downstream(lambda x: is_input(x, Input.STATES)) if record.uses(*names) else ()
    return sum(record.nodes[number][0] in names for number in reading)


def _softened(record: Record, n_species: int) -> Record:
    """Each switch on the state becomes a ramp, `Input.SOFTNESS` times as wide as what is compared.

    A stock that is fished only above a limit comes to rest on that limit, where a switch would flip
    at every step. On a very narrow ramp it finds the rate of fishing that holds it there, and
    implicit steps can be long. A ramp also has the derivative that a Lyapunov exponent needs.
    """
    graph = Graph()
    softness = graph.input(Input.SOFTNESS)
    sizes: dict[Term, Term] = {}  # what each error is relative to; a difference can be far smaller
    ramps: set[Term] = set()  # conditions that may lie between false and true

    def soften(node: Node, value: Term, *terms: Term) -> Term:
        if node[0] in ("lt", "le") and value.reads & Input.STATES:
            value = _ramp(node[0], softness * (sizes[terms[0]] + sizes[terms[1]]), *terms)
            ramps.add(value)
        elif node[0] == "where" and not ramps.isdisjoint(terms):
            value = _blend(*terms) if terms[0] in ramps else value
            crisp = [x for x in terms[1:] if x.reads & Input.STATES and x not in ramps]
            if all(x.node[0] == "eq" for x in crisp):
                ramps.add(value)
        sizes[value] = size(node, value, *terms) if value.reads & Input.STATES else abs(value)
        return value

    def size(node: Node, value: Term, *terms: Term) -> Term:
        name, parts = node[0], [sizes[x] for x in terms]
        if name in ("add", "sub", "neg", "abs"):
            return reduce(Term.__add__, parts)
        if name in ("mul", "truediv"):
            return parts[0] * parts[1] if name == "mul" else parts[0] / abs(terms[1])
        absolute = name in ("log", "sin", "cos") or (name == "input" and node[2] >= n_species)
        return abs(value) + 1 if absolute else abs(value)

    return _rewritten(record, soften, graph)


def _ramp(name: str, width: Term, a: Term, b: Term) -> Term:
    """It lies to one side of a = b, so that equal values compare as they should."""
    gap = b - a if name == "lt" else a - b
    share = gap / width
    lower_half = share * share * (3 - 2 * share)
    # The two halves are the same curve. Their meeting makes a landmark where it is steepest.
    upper_half = 1 - (1 - share) * (1 - share) * (1 + 2 * share)
    rise = (2 * gap < width).select(lower_half, upper_half)
    rise = (gap < width).select(rise, 1)
    choices = (rise, 0) if name == "lt" else (1, (b < a).select(1 - rise, 0))
    return a.apply(name, a, b).select(*choices)


def _blend(share: Term, a: Term, b: Term) -> Term:
    """A side that is not taken may be NaN."""
    mixed = b.equals(b).select(b + share * (a - b), a)
    mixed = a.equals(a).select(mixed, b)
    return share.select(share.equals(1).select(a, mixed), b)


def _settled(graph: Graph, record: Record) -> tuple[list[Term], Term]:
    """A record's results in `graph`, as they are until the next switch, and the time of that.

    Between two switches, a comparison or a whole-number division of values that are linear in the
    time cannot change, so it is done once, just after the first of them.
    """
    if not record.inputs(Input.TIME):
        return graph.load(record), graph.term(math.inf)
    since = graph.input(Input.LAST_SWITCH)
    # For each value that is linear in the time: its value at the last switch, and its slope.
    lines = {graph.input(Input.TIME): (since, graph.term(1))}
    ends = [graph.term(math.inf)]

    def settle(node: Node, *terms: Term) -> Term:
        varying = {x for x in terms if x.reads & _VARYING}
        if not varying or not varying <= lines.keys():
            return graph.redo(node, *terms)
        name, a, b = node[0], terms[0], terms[-1]
        if name == "abs":
            return settle(("maximum",), a, settle(("neg",), a))
        if name in ("minimum", "maximum"):
            choices = (a, b) if name == "minimum" else (b, a)
            return settle(("where",), settle(("lt",), a, b), *choices)
        starts, slopes = zip(*(lines.get(x, (x, graph.term(0))) for x in terms), strict=True)
        at_start = graph.redo(node, *starts)
        if name in STEPWISE and (name != "floordiv" or b not in lines):
            wait = _wait(name, at_start, *starts, *slopes)
            ends.append(wait.apply("le", 0, wait).select(since + wait, math.inf))
            return at_start
        result = graph.redo(node, *terms)
        if name in ("add", "sub", "neg"):
            lines[result] = at_start, graph.redo(node, *slopes)
        elif name == "mul" and not (a in lines and b in lines):
            lines[result] = at_start, slopes[0] * starts[1] + starts[0] * slopes[1]
        elif name == "truediv" and b not in lines:
            lines[result] = at_start, slopes[0] / b
        elif name == "where" and a not in lines:
            lines[result] = at_start, a.select(*slopes[1:])
        if not result.reads & Input.TIME:  # it was folded away
            lines.pop(result, None)
        return result

    return record.walk(settle), reduce(Term.minimum, ends)


def _wait(name: str, result: Term, a: Term, b: Term, da: Term, db: Term) -> Term:
    """The time until a comparison of two lines, or a whole-number division, changes its result."""
    if name != "floordiv":
        return (b - a) / (da - db)
    return abs((result + (da / b > 0)) * b - a) / abs(da)
