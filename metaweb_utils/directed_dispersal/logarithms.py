"""Rewrites the Model on two patches as six traits that cannot underflow.

Densities can fall below 1e-1000 and return, so each species has two numbers. One that moves has the
logarithm of its total, and its share in patch 1. One that stays put has no migrants to hold that
share away from 0 and 1, so it has the logarithm of its density in each patch.

The parameters are those of patch 1, then those of patch 2, and last the cost of moving.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.directed_dispersal.kernel import ABSENT, VARIABLES
from metaweb_utils.directed_dispersal.params import SPECIES
from metaweb_utils.kernels.tracing.derivative import differentiate
from metaweb_utils.kernels.tracing.graph import ZERO, Graph, Input, Node, Record, Term
from metaweb_utils.kernels.tracing.machine_code import Function
from metaweb_utils.model.system import System
from metaweb_utils.networks.landscape import Landscape

# What `probe` gives. The growth rates, the moves and the gain from them are the invader's.
PROBES = ("R_1", "R_2", "lead_1", "lead_2", "growth_1", "growth_2", "moves", "gain")
_TRAITS = tuple(f"{species} {number}" for species in SPECIES for number in (1, 2))
_RARE = 1e-8  # here the quotient and the slope are both good to about eight digits


class Structure(NamedTuple):
    """What is built into a run's code. Only its own parameters decide it, never its batch."""

    equations: Record
    movement: Record
    survival: Record | None
    n_parameters: int  # of one patch
    fixed: tuple[tuple[int, float], ...] = ()  # parameters that are constants of the code
    absent: int | None = None  # the invader, while the resident settles
    delay: float = 0.0  # `p.t` is the engine's clock, less this


class _Patches:
    """The two patches on symbols. Arrays are (species, patch)."""

    def __init__(self, structure: Structure) -> None:
        self._graph, self._structure, self._fixed = Graph(), structure, dict(structure.fixed)
        self._time = self._input(Input.TIME, 0) - structure.delay
        self.y = np.array([self._input(Input.STATE, i) for i in range(VARIABLES)]).reshape(-1, 2)
        self._cost = self._input(Input.PARAMETER, 2 * structure.n_parameters)
        self.zero, self.record = self._graph.term(0), self._graph.record

    def _input(self, kind: int, index: int) -> Term:
        if kind == Input.PARAMETER and index in self._fixed:
            return self._graph.term(self._fixed[index])
        return self._graph.input(kind, index)

    def _on_both(self, record: Record, x: np.ndarray) -> np.ndarray:
        def given(patch: int, kind: int, index: int) -> Term | float:
            end = 1 - patch if kind in (Input.THERE, Input.THERE_PARAMETER) else patch
            if kind in (Input.STATE, Input.THERE):
                return x[index, end]
            if kind in (Input.PARAMETER, Input.THERE_PARAMETER):
                first = end * self._structure.n_parameters
                return self._input(Input.PARAMETER, first + index)
            return self._time if kind == Input.TIME else 1  # the one route's weight

        columns = [self._graph.load(record, functools.partial(given, patch)) for patch in (0, 1)]
        return np.array(columns).T

    def growth(self, x: np.ndarray) -> np.ndarray:
        """The rates of growth per head, at these densities."""
        return self._on_both(per_head(self._structure.equations), x)

    def leaving(self, x: np.ndarray) -> np.ndarray:
        """The rates of leaving per head."""
        return self._on_both(self._structure.movement, x)

    def costs(self, x: np.ndarray) -> np.ndarray:
        """The share of those who leave each patch that is lost, or NaN if that is no share."""
        if self._structure.survival is None:
            return np.full(x.shape, self._cost)
        shares = self._on_both(self._structure.survival, x)
        lost = [(share * (1 - share) < 0).select(math.nan, 1 - share) for share in shares.flat]
        return np.array(lost).reshape(x.shape)

    def densities(self) -> np.ndarray:
        """Those that the six variables stand for."""
        x, records = np.zeros_like(self.y), (self._structure.equations, self._structure.movement)
        # A step may take a share just below 0, and its root must not then be NaN.
        roots = any(record.uses("pow", "sqrt", "log") for record in records)
        for i, (a, b) in enumerate(self.y):
            if i != self._structure.absent and mobile(self._structure)[i]:
                share = b.maximum(0).minimum(1) if roots else b
                x[i] = a.apply("exp", a) * share, a.apply("exp", a) * (1 - share)
            elif i != self._structure.absent:
                x[i] = a.apply("exp", a), b.apply("exp", b)
        return x


@functools.lru_cache(maxsize=256)
def mobile(structure: Structure) -> tuple[bool, ...]:
    """Whether each species can move at all."""
    patches = _Patches(structure)
    return tuple(a.number != ZERO or b.number != ZERO for a, b in patches.leaving(patches.y))


@functools.lru_cache(maxsize=64)
def system(structure: Structure) -> System:
    """The six variables as the engine takes them."""
    patches, slopes = _Patches(structure), []
    x = patches.densities()
    costs, growth, leaving = patches.costs(x), patches.growth(x), patches.leaving(x)
    for i in range(len(SPECIES)):
        (g1, g2), (a1, a2), (c1, c2) = growth[i], leaving[i], costs[i]
        if i == structure.absent:
            slopes += [0, 0]
        elif mobile(structure)[i]:
            p, q = patches.y[i, 1], 1 - patches.y[i, 1]
            lost = c2 * (a1 * p + a2 * q) if c1.number == c2.number else c1 * a1 * p + c2 * a2 * q
            shift = p * q * (g1 - g2) - a1 * p + (1 - c2) * a2 * q + p * lost
            slopes += [p * g1 + q * g2 - lost, shift]
        else:
            slopes += [g1, g2]
    record, size = patches.record(slopes), 2 * structure.n_parameters + 1
    return System((), _TRAITS, Landscape([[0]]), record, None, size)


@functools.lru_cache(maxsize=64)
def probe(structure: Structure, invader: int | None) -> Function:
    """The PROBES, which are 0 with no invader, and then the lowest rate of leaving."""
    patches = _Patches(structure)
    x = patches.densities()
    leaving, values = patches.leaving(x), [patches.zero] * len(PROBES)
    if invader is not None:
        (r1, r2), (g1, g2), share = x[0], patches.growth(x)[invader], patches.y[invader, 1]
        out_of_1, out_of_2 = leaving[invader] * [share, 1 - share]
        leads = [lead.maximum(0) for lead in (r1 - r2, r2 - r1)]
        values = [r1, r2, *leads, g1, g2, out_of_1 + out_of_2, (out_of_1 - out_of_2) * (g2 - g1)]
    lowest = functools.reduce(Term.minimum, leaving.flat, patches.zero)
    return Function(patches.record([*values, lowest]), (Input.STATE, Input.TIME, Input.PARAMETER))


@functools.lru_cache(maxsize=256)
def rates(structure: Structure, species: int, which: str) -> Record:
    """From the six densities, a species' "growth", "leaving" or "costs" in the two patches."""
    patches = _Patches(structure)
    return patches.record(getattr(patches, which)(patches.y)[species])


def evaluate(record: Record, densities: Any, parameters: Any, time: Any) -> np.ndarray:
    """One of `rates`, by patch and point. Each density and parameter is a number or has points."""
    x: dict[int, Any] = {Input.STATE: densities, Input.PARAMETER: parameters, Input.TIME: [time]}
    shape = np.broadcast(densities[0], parameters[0], time).shape
    return record.evaluate(lambda kind, i: x[kind][i], shape)[list(record.outputs)]


def to_variables(structure: Structure, logs: np.ndarray) -> np.ndarray:
    """The six variables, from logarithms of density by (run, species, patch)."""
    y = np.maximum(logs, ABSENT)
    for i in np.flatnonzero(mobile(structure)):
        share = np.exp(-np.logaddexp(0, y[:, i, 1] - y[:, i, 0]))
        y[:, i] = np.column_stack([np.logaddexp(y[:, i, 0], y[:, i, 1]), share])
    return y.reshape(-1, VARIABLES)


def to_logarithms(structure: Structure, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of density, by (state, species, patch), and of each species' total."""
    logs = np.where(states < ABSENT / 2, -np.inf, states).reshape(-1, len(SPECIES), 2)
    with np.errstate(divide="ignore", invalid="ignore"):  # an empty patch, or a failed run
        totals = np.logaddexp(logs[..., 0], logs[..., 1])
        for i in np.flatnonzero(mobile(structure)):
            totals[:, i] = logs[:, i, 0]
            share = np.clip(logs[:, i, 1], 0, 1)  # the solver may overshoot by its tolerance
            logs[:, i] = totals[:, [i]] + np.log([share, 1 - share]).T
    return logs, totals


@functools.lru_cache(maxsize=32)
def per_head(rates: Record) -> Record:
    """Each rate divided by its own variable. It is NaN for a species that grows from nothing.

    Dividing by a tiny abundance would not do: `1 - exp(-a * x)` rounds to 0 long before x does.
    """
    graph = Graph()
    found = [
        _cancelled(graph, rates, i) or _quotient_or_slope(graph, rates, i)
        for i in range(len(rates.outputs))
    ]
    return graph.record(found)


def _cancelled(graph: Graph, rates: Record, species: int) -> Term | None:
    """The exact quotient, if the abundance is a factor of every term, as it usually is."""

    def divide(node: Node, *parts: tuple[Term, Term | None]) -> tuple[Term, Term | None]:
        """From each operand's value and quotient, those of the node."""
        name, values = node[0], [value for value, _ in parts]
        value = graph.redo(node, *values)
        a, b, c, *_ = [quotient for _, quotient in parts] + [None] * 3
        if node == ("input", Input.STATE, species):
            return value, graph.term(1)
        if value.number == ZERO:
            return value, value
        if name in ("add", "sub", "minimum", "maximum") and a and b:
            return value, a.apply(name, a, b)
        if name in ("neg", "mul", "truediv") and a:
            return value, a.apply(name, a, *values[1:])
        if name == "mul" and b:
            return value, values[0] * b
        if name == "pow" and a:
            return value, a * a.apply("pow", values[0], values[1] - 1)
        return value, values[0].select(b, c) if name == "where" and b and c else None

    return rates.walk(divide)[species][1]


def _quotient_or_slope(graph: Graph, rates: Record, species: int) -> Term:
    """The quotient while the species is common, and the derivative once it is rare."""
    own, x = (Input.STATE, species), graph.input(Input.STATE, species)
    values, slopes = differentiate(graph, rates, lambda *name: name == own)
    from_nothing = graph.load(rates, lambda *name: 0 if name == own else graph.input(*name))
    rate, slope, supply = (part[species] for part in (values, slopes, from_nothing))
    quotient = rate / x.maximum(_RARE)
    return supply.select(math.nan, (x < _RARE).select(slope, quotient))
