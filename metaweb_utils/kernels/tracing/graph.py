"""A record of arithmetic, in which each distinct operation stands once and constants are folded."""

import enum
import hashlib
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

ZERO, ONE = 0, 1  # the numbers of these two constants, in every graph
MAX_OPERATIONS = 1_000_000
LIBRARY = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "expm1", "log1p")},
    **{"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arcsinh": "asinh"},
}  # NumPy's name for each function that is left to the C library, and the library's
MEANING: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "pow")},
    **{name: getattr(operator, name) for name in ("truediv", "floordiv", "lt", "le", "eq")},
    **{name: getattr(np, name) for name in ("minimum", "maximum", "exp", "log", "sqrt", *LIBRARY)},
    "passed": operator.ge,  # like a comparison, but the value that it chooses does not jump
    "where": np.where,
    # A product of the chain rule, in which zero times infinity is zero.
    "chain": lambda a, b: np.where(np.logical_and(a, b), a * b, 0.0),
}
COMPARISONS = ("lt", "le", "eq", "passed")
STEPWISE = (*COMPARISONS, "floordiv")  # these give whole numbers, and so have no slope
_LEAVES = ("constant", "input")

# ("constant", value), ("input", kind, index), or an operation and the numbers of its operands.
Node = tuple[Any, ...]


class Input(enum.IntFlag):
    """The kinds of input that a record can read."""

    STATE = enum.auto()
    THERE = enum.auto()  # the state at the far end of a route
    PARAMETER = enum.auto()
    THERE_PARAMETER = enum.auto()
    TIME = enum.auto()
    LAST_SWITCH = enum.auto()  # a time just after the equations last switched
    SOFTNESS = enum.auto()  # the relative width of a switch on the state: see `safeguards`
    OPEN = enum.auto()  # whether a patch still exists
    WEIGHT = enum.auto()  # of the routes out of a site
    DISTANCE = enum.auto()  # the length of a route
    TOTAL_WEIGHT = enum.auto()  # of all the open routes out of a patch
    # A `Program` gathers what does not vary as GIVEN, and derives each CONSTANT from that.
    GIVEN = enum.auto()
    CONSTANT = enum.auto()
    STATES, PARAMETERS = STATE | THERE, PARAMETER | THERE_PARAMETER  # at either end of a route


def operands(node: Node) -> Node:
    """The numbers of the nodes that this one is computed from."""
    return () if node[0] in _LEAVES else node[1:]


def is_input(node: Node, kinds: int) -> bool:
    return node[0] == "input" and bool(node[1] & int(kinds))


class Record:
    """Operations in an order in which they can be done, and which of them are the results."""

    def __init__(self, nodes: Iterable[Node], outputs: Iterable[int]) -> None:
        self.nodes, self.outputs = tuple(nodes), tuple(outputs)

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(repr((self.nodes, self.outputs)).encode()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __len__(self) -> int:
        return len(self.nodes)

    def inputs(self, kind: int) -> list[int]:
        """The indices of the inputs of one kind that the results depend on."""
        return sorted(node[2] for node in self.nodes if node[0] == "input" and node[1] == kind)

    def uses(self, *names: str) -> bool:
        return any(node[0] in names for node in self.nodes)

    def walk(self, rule: Callable[..., Any], every: bool = False) -> list[Any]:
        """`rule(node, *what it gave for the operands)`, for each result or for `every` node."""
        found: list[Any] = []
        for node in self.nodes:
            found.append(rule(node, *[found[number] for number in operands(node)]))
        return found if every else [found[number] for number in self.outputs]

    def downstream(self, is_source: Callable[[Node], bool]) -> set[int]:
        """The sources, and all that is computed from them."""
        found: set[int] = set()
        for number, node in enumerate(self.nodes):
            if is_source(node) or not found.isdisjoint(operands(node)):
                found.add(number)
        return found

    def upstream(self, numbers: Iterable[int]) -> set[int]:
        """Some nodes, and all that they are computed from."""
        found = set(numbers)
        for number in reversed(range(len(self))):
            if number in found:
                found.update(operands(self.nodes[number]))
        return found

    def evaluate(
        self,
        given: Callable[[int, int], Any],
        shape: tuple[int, ...] = (),
        rounded: Callable[[Node, Any], Any] = lambda node, value: value,
    ) -> np.ndarray:
        """The value of every node, found slowly, at points of some shape.

        `given(kind, index)` is an input's value, and `rounded` may spoil each operation's.
        """
        values = np.empty((len(self), *shape))
        with np.errstate(all="ignore"):
            for number, node in enumerate(self.nodes):
                if node[0] in _LEAVES:
                    values[number] = node[1] if node[0] == "constant" else given(*node[1:])
                else:
                    values[number] = rounded(node, MEANING[node[0]](*(values[i] for i in node[1:])))
        return values


class Graph:
    """A record while it is being made. A value is a `Term`, or only the number of its node.

    Numbers are quicker to keep, which counts where there is one for each node of a large web.
    Each kind of input is one bit, and `reads[number]` has the bits that a value depends on.
    A constant zero absorbs whatever it multiplies, even infinity, so absent links cost nothing.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.reads: list[int] = []
        self.constants: dict[int, float] = {}
        self._numbers: dict[Node, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def _add(self, node: Node, reads: int) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            if number > MAX_OPERATIONS:
                raise ValueError(f"the equations take over {MAX_OPERATIONS:,} operations")
            self.nodes.append(node)
            self.reads.append(reads)
        return number

    def constant(self, value: float) -> int:
        number = self._add(("constant", float(value)), 0)
        self.constants[number] = self.nodes[number][1]  # -0.0 is ZERO too, and must not change it
        return number

    def input(self, kind: int, index: int = 0) -> "Term":
        return Term(self, self._add(("input", int(kind), index), int(kind)))

    def term(self, value: "Term | float") -> "Term":
        return value if isinstance(value, Term) else Term(self, self.constant(value))

    def apply(self, name: str, *numbers: int) -> int:
        """The result of one of the operations in MEANING."""
        a, b = numbers[0], numbers[-1]
        special = a <= ONE or b <= ONE or name in ("where", "pow")
        if special and (shortcut := self._simplified(name, *numbers)) is not None:
            return shortcut
        reads = self.reads[a] | self.reads[b] | (self.reads[numbers[1]] if name == "where" else 0)
        if not reads:
            with np.errstate(all="ignore"):
                values = [np.float64(self.constants[number]) for number in numbers]
                return self.constant(MEANING[name](*values))
        swapped = a > b and name in ("add", "mul")
        return self._add((name, b, a) if swapped else (name, *numbers), reads)

    def _simplified(self, name: str, a: int, b: int = -1, c: int = -1) -> int | None:
        if name in ("mul", "chain"):  # one of them is 0 or 1
            return ZERO if ZERO in (a, b) else b if a == ONE else a
        if name in ("add", "sub") and b == ZERO:
            return a
        if name in ("add", "sub") and a == ZERO:
            return b if name == "add" else self.apply("neg", b)
        if name == "truediv" and (b == ONE or (a == ZERO and self.reads[b])):
            return a
        if name == "where" and (b == c or a in self.constants):
            return b if self.constants.get(a) else c
        if name == "pow" and b in self.constants and self.reads[a]:
            return self._simple_power(a, self.constants[b])
        return None

    def _simple_power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if not exponent.is_integer() or abs(exponent) > 64:
            return None
        power = ONE
        for bit in f"{int(abs(exponent)):b}":
            power = self.apply("mul", self.apply("mul", power, power), base if bit == "1" else ONE)
        return power if exponent >= 0 else self.apply("truediv", ONE, power)

    def copy_node(self, node: Node, copies: Sequence[int]) -> int:
        """One node of a record, whose earlier nodes have the numbers `copies` here."""
        if node[0] in _LEAVES:
            return self.constant(node[1]) if node[0] == "constant" else self.input(*node[1:]).number
        return self.apply(node[0], *[copies[number] for number in node[1:]])

    def redo(self, node: Node, *terms: "Term") -> "Term":
        """One node of a record, with these terms for its operands."""
        return terms[0].apply(node[0], *terms) if terms else Term(self, self.copy_node(node, ()))

    def load(self, record: Record, given: Callable[[int, int], Any] | None = None) -> list["Term"]:
        """Do a record's operations here, with `given(kind, index)` for its inputs."""
        copies: list[int] = []
        for node in record.nodes:
            if given and node[0] == "input":
                copies.append(self.term(given(*node[1:])).number)
            else:
                copies.append(self.copy_node(node, copies))
        return [Term(self, copies[number]) for number in record.outputs]

    def record(self, results: Iterable["Term | float"], depth_first: bool = True) -> Record:
        """What the results need. Depth first, a value is used soon after it is made."""
        outputs = [self.term(result).number for result in results]
        needed: dict[int, None] = {}  # each after its operands
        waiting = outputs[::-1]
        while waiting:
            number = waiting.pop()
            if number < 0:  # its operands have been dealt with
                needed[~number] = None
            elif number not in needed:
                waiting += ~number, *operands(self.nodes[number])[::-1]
        places = {n: place for place, n in enumerate(needed if depth_first else sorted(needed))}
        nodes = [self.nodes[number] for number in places]
        nodes = [x if x[0] in _LEAVES else (x[0], *map(places.get, x[1:])) for x in nodes]
        return Record(nodes, [places[number] for number in outputs])


def _operator(name: str, reflected: bool = False) -> Callable[..., "Term"]:
    def operate(self: "Term", *others: Any) -> Any:
        if others and isinstance(others[0], np.ndarray):
            return NotImplemented
        return self.apply(name, *others, self) if reflected else self.apply(name, self, *others)

    return operate


@dataclass(slots=True, unsafe_hash=True)
class Term:
    """One value of a graph, with Python's arithmetic, so that formulas read as formulas.

    `==` says whether two terms are the same node, and `equals` compares their values.
    """

    graph: Graph
    number: int

    node = property(lambda self: self.graph.nodes[self.number])
    reads = property(lambda self: self.graph.reads[self.number])

    def apply(self, name: str, *values: "Term | float") -> "Term":
        """An operation in this term's graph, on terms or numbers."""
        graph = self.graph
        numbers = [x.number if isinstance(x, Term) else graph.constant(x) for x in values]
        return Term(graph, graph.apply(name, *numbers))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("truediv"), _operator("truediv", reflected=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", reflected=True)
    __floordiv__, equals = _operator("floordiv"), _operator("eq")
    minimum, maximum = _operator("minimum"), _operator("maximum")
    __neg__, __abs__ = _operator("neg"), _operator("abs")
    select = _operator("where")  # condition.select(if_true, if_false)
