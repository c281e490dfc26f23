"""Rewrites a record so that the solver neither steps over anything in it nor stumbles on it.

A solver sees only the points that it evaluates. `safeguarded` applies all the remedies in turn.
"""

import math
from typing import NamedTuple

from metaweb_utils.kernels.tracing.graph import (
    ONE,
    ZERO,
    Graph,
    Input,
    Record,
    Term,
    is_stepwise,
    operands,
)
from metaweb_utils.model.system import Form

_MOST_LANDMARKS = 10_000
_KINKS = ("minimum", "maximum", "abs")
_STEEP = ("exp", "expm1", "tanh", "arctan", "sinh", "cosh", "pow")
_SMOOTH = ("constant", "input", "add", "sub", "neg", "mul", "truediv")
_MOST_RAMPS = _MOST_LANDMARKS // 5
_STATE = int(Input.STATE | Input.THERE)


def safeguarded(graph: Graph, record: Record, form: Form) -> tuple[list[int], list[int], int]:
    """Its results in `graph`, the landmarks to watch for, and the time of its next switch."""
    record = _with_ramps(record, form)
    record = _softened(record, form.n_species) if form.watch else record
    results, switch = _settle_switches(graph, _guarded(_exact_near_zero(record), form.n_species))
    if not form.watch:
        return results, [], switch
    marks, next_mark = _settle_switches(graph, _landmarks(record, form.n_species))
    unsettled = [mark for mark in marks if graph.reads[mark] & (_STATE | Input.TIME)]
    return results, unsettled, graph.apply("minimum", switch, next_mark)


def _with_ramps(record: Record, form: Form) -> Record:
    graph, ramps = Graph(), set(form.ramps)

    def given(kind: int, index: int) -> int:
        level = Term(graph, graph.input(kind, index))
        if kind not in (Input.PARAMETER, Input.THERE_PARAMETER) or index not in ramps:
            return level.number
        slope, since = (Term(graph, graph.input(kind, i)) for i in form.ramp_inputs(index))
        return (level + slope * (Term(graph, graph.input(Input.TIME)) - since)).number

    return graph.record(graph.load(record, given)) if ramps else record


def _exact_near_zero(record: Record) -> Record:
    """Writes `1 - exp(x)` as a series where x is small, since rounding would leave nothing."""
    if not any(node[0] == "exp" for node in record.nodes):
        return record
    graph = Graph()
    copies: list[int] = []
    for node in record.nodes:
        copies.append(graph.copy_node(node, copies))
        parts = [graph.nodes[copies[number]] for number in operands(node)]
        if node[0] == "sub" and graph.nodes[ONE] in parts:
            for sign, part in zip((1, -1), parts, strict=True):
                if part[0] == "exp":
                    x, plain = Term(graph, part[1]), Term(graph, copies[-1])
                    series = sign * x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
                    copies[-1] = x.apply("where", x.apply("lt", abs(x), 1e-3), series, plain).number
    return graph.record(copies[number] for number in record.outputs)


def _guarded(record: Record, n_species: int) -> Record:
    """A stage of a step may take a population just below 0, and its root must not then be NaN."""
    if not any(node[0] in ("pow", "sqrt") for node in record.nodes):
        return record
    graph = Graph()
    copies: list[int] = []
    clipped: list[int] = []
    for node in record.nodes:
        number, at_zero = graph.copy_node(node, copies), graph.copy_node(node, clipped)
        if node[0] == "input" and node[1] in (Input.STATE, Input.THERE) and node[2] < n_species:
            at_zero = graph.apply("maximum", number, ZERO)
        elif node[0] in ("pow", "sqrt") and clipped[node[1]] != copies[node[1]]:
            base, *exponent = (Term(graph, copies[operand]) for operand in operands(node))
            safe = base.apply(
                "where", base.apply("lt", base, 0), Term(graph, clipped[node[1]]), base
            )
            if exponent:
                whole = base.apply("eq", exponent[0], base.apply("floordiv", exponent[0], 1))
                safe = base.apply("where", whole, base, safe)
            number = base.apply(node[0], safe, *exponent).number
        copies.append(number)
        clipped.append(at_zero)
    return graph.record(copies[number] for number in record.outputs)


class _Shape(NamedTuple):
    """How one value of a record varies."""

    variables: frozenset[tuple[int, int]] = frozenset()  # at most two of those that it reads
    timed: bool = False
    crosses: bool = False  # whether it may pass through 0
    bent: bool = False  # whether it was made with a switch, a kink or a square

    @property
    def varies(self) -> bool:
        return self.timed or bool(self.variables)


def _landmarks(record: Record, n_species: int) -> Record:
    """Whole numbers, one of which changes at each landmark.

    A short season or a narrow band always contains a point at which a comparison flips, a kink
    bends, a sine turns, or the argument of a bell or a sigmoid passes 0. Those are its landmarks,
    and a step that ends on one cannot miss it.
    """
    squares = any(node[0] == "mul" and node[1] == node[2] for node in record.nodes)
    if all(node[0] in _SMOOTH for node in record.nodes) and not (
        squares or record.inputs(Input.TIME)
    ):
        return Record((), ())
    shapes, graph = _shapes(record, n_species), Graph()
    sharpened, copies = _sharpened(record, shapes), [0] * len(record)
    found: list[Term] = []
    for number, (node, shape) in enumerate(zip(record.nodes, shapes, strict=True)):
        copies[number] = graph.copy_node(node, copies)
        name, parts = node[0], operands(node)
        if not parts or not shape.varies:
            continue
        first, last = (Term(graph, copies[part]) for part in (parts[0], parts[-1]))
        simple = len(shape.variables) < 2
        if is_stepwise(node) and name != "eq":
            found.append(Term(graph, copies[number]))
        elif name in _KINKS:
            # A lone kink between several variables makes no band, and may bend very often.
            if simple or shape.timed or any(shapes[part].bent for part in parts):
                found.append(first.apply("lt", first, 0 if name == "abs" else last))
        elif simple and (number in sharpened or name in ("tanh", "arctan")):
            if name in ("sin", "cos"):
                turned = first + math.pi / 2 if name == "sin" else first
                found.append(first.apply("floordiv", turned, math.pi))
            elif name in _STEEP or _is_curved(node, shapes):
                zeros = [Term(graph, copies[part]) for part in parts if shapes[part].crosses]
                found += [zero.apply("lt", zero, 0) for zero in zeros]
    numbers = dict.fromkeys(term.number for term in found)
    return graph.record(numbers if len(numbers) <= _MOST_LANDMARKS else ())


def _is_curved(node: tuple, shapes: list[_Shape]) -> bool:
    """A square, or a product of two functions of the time."""
    if node[0] != "mul":
        return False
    factors = shapes[node[1]], shapes[node[2]]
    return node[1] == node[2] or all(x.timed and not x.variables for x in factors)


def _shapes(record: Record, n_species: int) -> list[_Shape]:
    shapes: list[_Shape] = []
    for node in record.nodes:
        name, parts = node[0], [shapes[part] for part in operands(node) if shapes[part].varies]
        if name == "input" and node[1] in (Input.STATE, Input.THERE):
            shapes.append(_Shape(frozenset([node[1:]]), crosses=node[2] >= n_species))
        elif not parts:
            shapes.append(_Shape(timed=node[:2] == ("input", Input.TIME)))
        else:
            variables = frozenset(sorted(parts[0].variables.union(*(x[0] for x in parts)))[:2])
            timed, crossing = any(x.timed for x in parts), any(x.crosses for x in parts)
            scaled = len(parts) == 1 and name in ("neg", "mul", "truediv")
            crosses = name in ("sub", "sin", "cos", "log") or (scaled and crossing)
            crosses |= name == "add" and (
                timed or crossing or len(parts) == 1 and _owes(record, node)
            )
            bent = is_stepwise(node) or name in _KINKS or _is_curved(node, shapes)
            shapes.append(_Shape(variables, timed, crosses, bent or any(x.bent for x in parts)))
    return shapes


def _owes(record: Record, node: tuple) -> bool:
    """Whether a sum has a term that is plainly negative."""
    terms = [record.nodes[part] for part in operands(node)]
    return any(term[0] == "neg" or (term[0] == "constant" and term[1] < 0) for term in terms)


def _sharpened(record: Record, shapes: list[_Shape]) -> set[int]:
    """The values that go into something steep, which can make a gentle turn a narrow peak."""
    found: set[int] = set()
    for number in reversed(range(len(record))):
        node = record.nodes[number]
        sharp = is_stepwise(node) or node[0] in _KINKS + _STEEP or _is_curved(node, shapes)
        if sharp or number in found:
            found.update(operands(node))
        elif node[0] == "truediv":
            found.add(node[2])
    return found


def can_soften(record: Record) -> bool:
    """Whether every jump that the state can cause becomes a ramp."""
    return _count(record, "lt", "le") <= _MOST_RAMPS and not _count(record, "floordiv")


def _count(record: Record, *names: str) -> int:
    """How many operations of these kinds read the state."""
    reading: set[int] = set()
    for number, node in enumerate(record.nodes):
        if node[1] & _STATE if node[0] == "input" else reading.intersection(operands(node)):
            reading.add(number)
    return sum(record.nodes[number][0] in names for number in reading)


def _softened(record: Record, n_species: int) -> Record:
    """Each switch on the state becomes a ramp, `Input.SOFTNESS` times as wide as what is compared.

    A stock that is fished only above a limit comes to rest on that limit, where a switch would flip
    at every step. On a very narrow ramp it finds the rate of fishing that holds it there, and
    implicit steps can be long. A ramp also has the derivative that a Lyapunov exponent needs.
    """
    if not 0 < _count(record, "lt", "le") <= _MOST_RAMPS:
        return record
    graph = Graph()
    softness = Term(graph, graph.input(Input.SOFTNESS))
    copies: list[int] = []
    sizes: list[Term] = []
    ramps: set[int] = set()  # conditions that may lie between false and true
    for node in record.nodes:
        name, parts = node[0], operands(node)
        value, terms = graph.copy_node(node, copies), [Term(graph, copies[x]) for x in parts]
        if name in ("lt", "le") and graph.reads[value] & _STATE:
            value = _ramp(name, terms[0], terms[1], softness * (sizes[parts[0]] + sizes[parts[1]]))
            ramps.add(value)
        elif name == "where" and ramps & {term.number for term in terms}:
            if terms[0].number in ramps:
                value = _blend(*terms)
            if all(_is_flag(graph, term.number, ramps) for term in terms[1:]):
                ramps.add(value)
        copies.append(value)
        sizes.append(_size(node, Term(graph, value), [sizes[x] for x in parts], terms, n_species))
    return graph.record(copies[number] for number in record.outputs)


def _is_flag(graph: Graph, number: int, ramps: set[int]) -> bool:
    if number in ramps or number in (ZERO, ONE) or not graph.reads[number] & _STATE:
        return True
    return graph.nodes[number][0] == "eq"


def _size(node: tuple, value: Term, sizes: list[Term], terms: list[Term], n_species: int) -> Term:
    """What a value's error is relative to. A difference can be far smaller than that."""
    name = node[0]
    if not value.graph.reads[value.number] & _STATE:
        return abs(value)
    if name in ("add", "sub"):
        return sizes[0] + sizes[1]
    if name in ("neg", "abs"):
        return sizes[0]
    if name in ("mul", "truediv"):
        return sizes[0] * sizes[1] if name == "mul" else sizes[0] / abs(terms[1])
    absolute = name in ("log", "sin", "cos") or (name == "input" and node[2] >= n_species)
    return abs(value) + 1 if absolute else abs(value)


def _ramp(name: str, a: Term, b: Term, width: Term) -> int:
    """It lies to one side of a = b, so that equal values compare as they should."""
    apply, gap = a.apply, b - a if name == "lt" else a - b
    share = gap / width
    rise = share * share * (3 - 2 * share)
    # The two halves are the same curve. Their meeting makes a landmark where it is steepest.
    upper_half = 1 - (1 - share) * (1 - share) * (1 + 2 * share)
    rise = apply("where", apply("lt", 2 * gap, width), rise, upper_half)
    rise = apply("where", apply("lt", gap, width), rise, 1)
    choices = (rise, 0) if name == "lt" else (1, apply("where", apply("lt", b, a), 1 - rise, 0))
    return apply("where", apply(name, a, b), *choices).number


def _blend(share: Term, a: Term, b: Term) -> int:
    """A side that is not taken may be NaN."""
    apply = share.apply
    mixed = apply("where", apply("eq", b, b), b + share * (a - b), a)
    mixed = apply("where", apply("eq", a, a), mixed, b)
    return apply("where", share, apply("where", apply("eq", share, 1), a, mixed), b).number


def _settle_switches(graph: Graph, record: Record) -> tuple[list[int], int]:
    """A record's results in `graph`, as they are until the next switch, and the time of that.

    Between two switches, a comparison or a whole-number division of values that are linear in the
    time cannot change, so it is done once, just after the first of them.
    """
    if not record.inputs(Input.TIME):
        return graph.load(record), graph.constant(math.inf)
    settler = _Settler(graph)
    copies: list[int] = []
    for node in record.nodes:
        given = [copies[number] for number in operands(node)]
        copies.append(settler.apply(node[0], *given) if given else graph.copy_node(node, copies))
    return [copies[number] for number in record.outputs], settler.end.number


class _Settler:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._since = graph, Term(graph, graph.input(Input.LAST_SWITCH))
        # For each value that is linear in the time: its value at the last switch, and its slope.
        self._lines = {graph.input(Input.TIME): (self._since, Term(graph, ONE))}
        self.end = Term(graph, graph.constant(math.inf))

    def _line(self, number: int) -> tuple[Term, Term] | None:
        if not self._graph.reads[number] & (Input.STATE | Input.THERE | Input.TIME):
            return Term(self._graph, number), Term(self._graph, ZERO)
        return self._lines.get(number)

    def apply(self, name: str, *numbers: int) -> int:
        lines = [line for line in map(self._line, numbers) if line]
        if len(lines) < len(numbers) or not self._lines.keys() & numbers:
            return self._graph.apply(name, *numbers)
        (starts, slopes), a, b = zip(*lines, strict=True), numbers[0], numbers[-1]
        if name == "abs":
            return self.apply("maximum", a, self.apply("neg", a))
        if name in ("minimum", "maximum"):
            choices = (a, b) if name == "minimum" else (b, a)
            return self.apply("where", self.apply("lt", a, b), *choices)
        at_start = self._since.apply(name, *starts)
        if is_stepwise((name,)) and (name != "floordiv" or b not in self._lines):
            self._note_crossing(name, at_start, *starts, *slopes)
            return at_start.number
        result = self._graph.apply(name, *numbers)
        if name in ("add", "sub", "neg"):
            self._lines[result] = at_start, self._since.apply(name, *slopes)
        elif name == "mul" and not (a in self._lines and b in self._lines):
            self._lines[result] = at_start, slopes[0] * starts[1] + starts[0] * slopes[1]
        elif name == "truediv" and b not in self._lines:
            self._lines[result] = at_start, slopes[0] / starts[1]
        elif name == "where" and a not in self._lines:
            self._lines[result] = at_start, self._since.apply(name, starts[0], *slopes[1:])
        if not self._graph.reads[result] & Input.TIME:  # it was folded away
            self._lines.pop(result, None)
        return result

    def _note_crossing(self, name: str, result: Term, a: Term, b: Term, da: Term, db: Term) -> None:
        apply = self._since.apply
        if name == "floordiv":
            edge = (result + apply("lt", 0, da / b)) * b
            wait = abs(edge - a) / abs(da)
        else:
            wait = (b - a) / (da - db)
        ahead = apply("where", apply("le", 0, wait), self._since + wait, math.inf)
        self.end = apply("minimum", self.end, ahead)
