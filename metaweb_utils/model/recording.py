"""Records the user's equations and movement rule, and checks each record against its function."""

import inspect
import math
import re
import threading
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from metaweb_utils.kernels.tracing.arrays import Recording, Traced, Untraceable, traced
from metaweb_utils.kernels.tracing.graph import STEPWISE, Graph, Input, Node, Record, Term, is_input
from metaweb_utils.kernels.tracing.stand_in import StandIns
from metaweb_utils.model import mistakes
from metaweb_utils.model.system import Outputs
from metaweb_utils.model.values import PerPatch, Slot, Values
from metaweb_utils.networks.foodweb import FoodWeb

_Source = Callable[[int, Slot], Any]  # gives some inputs of one kind, as symbols or as numbers
_Names = tuple[str, ...]
_ONE_NUMBER = Slot(0, (), False)
_passed: deque[tuple[Any, ...]] = deque(maxlen=1000)  # each function and record that have agreed
_OUR_EQUATIONS = re.compile(r"metaweb_utils\.\w+\.equations")
_MOST_WEBS, _LONGEST_KEPT = 32, 20_000
_papers_records: dict[Any, Record] = {}
# Two threads that silence warnings at once can leave them silenced for good.
_silencing = threading.RLock()
# The values of each kind of input: at one point, or with a row for each of several.
Inputs = dict[int, np.ndarray]

# The powers of ten of the abundances and of the time. NaN gives each variable a scale of its own.
_STATES = np.array([0, 0, 0, 0.7, -1, 1.3, -3, 2, -6, 3, -12, 6, 10, np.nan, np.nan, np.nan])
_TIMES = np.array([0, 2, 9, 1, 3, 0.5, 4, 1.5, 2.5, -2, 6, 1.8, 2.3, 3.5, 1.2, 5])
_CHOICES = ("where", "minimum", "maximum", *STEPWISE)  # these do not round, and may stand still
_BLUR, _BLURRED_COPIES = 1e-12, 24


class _Parameters(NDArrayOperatorsMixin):
    """The `p` of the user's functions."""

    def __init__(self, look_up: Callable[[str], Any]) -> None:
        vars(self).update(_look_up=look_up)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self._look_up(name)

    def __getitem__(self, name: Any) -> Any:
        name = name if isinstance(name, str) else "name"
        raise TypeError(f"Read a parameter as an attribute: p.{name}")

    def __array__(self, *values: Any, **options: Any) -> NoReturn:
        raise TypeError(f"The last argument holds the parameters, not a number. {mistakes.FORM}")

    __array_ufunc__ = __array__
    __hash__ = object.__hash__

    def __setattr__(self, name: str, value: Any) -> None:
        raise TypeError("The equations cannot change a parameter. Use mw.events.change or a trait.")


class Recorder:
    """Records functions of one set of variables and parameters."""

    has_read_web = False  # until it has, its records serve any web of this size

    def __init__(
        self, species: _Names, traits: _Names, values: Values, web: FoodWeb | None, distances: bool
    ) -> None:
        self.variables, self.web = species + traits, web
        self._values, self.slots = values, values.slots
        self.n_species, self.n_variables = len(species), len(self.variables)
        self._of_a_route = {"total_weight": Input.TOTAL_WEIGHT}
        self._of_a_route |= {"distance": Input.DISTANCE} if distances else {}

    def equations(self, function: Any) -> Record:
        """The rate of each variable."""
        key = self._key_if_ours(function)
        if found := _papers_records.get(key):
            self.has_read_web = True
            return found
        found = self._record(function, "equations", Input.STATE)[0]
        if key and self.has_read_web and len(found) <= _LONGEST_KEPT:
            if len(_papers_records) >= _MOST_WEBS:
                _papers_records.clear()
            _papers_records[key] = found
        return found

    def _key_if_ours(self, function: Any) -> tuple[Any, ...] | None:
        """A paper's own function reads only its module, so a web's grid points share its record."""
        module = getattr(function, "__globals__", {})
        if not _OUR_EQUATIONS.fullmatch(module.get("__name__", "")) or function.__closure__:
            return None
        held = (getattr(x, "__code__", None) or repr(x) for k, x in module.items() if k[:2] != "__")
        return function, self.web, self.variables, *self.slots.items(), *held

    def movement(self, function: Any, role: str = "movement rule") -> Record:
        """The rate per head of each species along a route, or its chance of surviving there."""
        return self._record(function, role, Input.STATES)[0]

    def variance(self, function: Any) -> Record:
        """Each species' variance of change."""
        return self._record(function, "variance", Input.STATE)[0]

    def outputs(self, functions: Mapping[str, Any]) -> Outputs:
        """The quantities to watch."""
        graph, results, places = Graph(), list[Term](), dict[str, int | slice]()
        for name, function in functions.items():
            record, single = self._record(function, f"output {name!r}", Input.STATE)
            first = len(results)
            results += graph.load(record)[: 1 if single else None]
            places[name] = first if single else slice(first, len(results))
        return Outputs(graph.record(results), places)

    def _record(self, function: Any, role: str, states: Input) -> tuple[Record, bool]:
        """The record, and whether the function gave one number for all species."""
        _check_signature(function, role, len(states) + 1)
        graph, stand_ins = Recording(self.variables), StandIns()

        def symbols(kind: int, slot: Slot) -> Traced:
            if not slot.shape:
                return Traced(graph.input(kind, slot.first).number, slot.boolean)
            numbers = np.array([graph.input(kind, i).number for i in slot.numbers])
            numbers.flags.writeable = bool(kind & states)
            return Traced(numbers.reshape(slot.shape), slot.boolean)

        variables = [symbols(kind, Slot(0, (self.n_variables,), False)) for kind in states]
        before = [x.numbers.tolist() for x in variables]
        with graph.active(), np.errstate(all="ignore"):
            try:
                parts = self._call(function, stand_ins, symbols, variables)
            except Exception as error:
                raise self._explained(error, function, role) from None
            rates, single = self._rates(parts, function, role)
        record = graph.record(Term(graph, number) for number in rates)

        key = (record.digest, role, *stand_ins.codes, *self.slots.items())
        if graph.refusals or graph.overwritten or key not in _passed:
            self._compare(record, function, role, states, graph)
            _passed.appendleft(key)
        cautions = [mistakes.INSTANT] if _tests_an_instant(record) else []
        cautions += map(mistakes.ALONG_AN_AXIS.format, dict.fromkeys(graph.doubts))
        if before != [x.numbers.tolist() for x in variables]:
            cautions.append(mistakes.ASSIGNS)
        for caution in cautions:
            mistakes.warn(f"In {getattr(function, '__name__', f'the {role}')}: {caution}")
        return record, single

    def _call(self, function: Any, stand_ins: StandIns, source: _Source, variables: Any) -> Any:
        """The parts of what a copy of the function returns."""
        look_up = partial(self._look_up, stand_ins, source, Input.PARAMETER, len(variables) > 1)
        result = stand_ins.of(function)(*variables, _Parameters(look_up))
        several = isinstance(result, list | tuple) or inspect.isgenerator(result)
        return list(result) if several else [result]

    def _look_up(self, twins: StandIns, source: _Source, kind: int, moving: bool, name: str) -> Any:
        if name in self.slots:
            return source(kind, self.slots[name])
        if name == "t":
            return source(Input.TIME, _ONE_NUMBER)
        if name == "web" and self.web is not None:
            self.has_read_web = True
            return twins.of(self.web)
        if name == "there" and moving:
            return _Parameters(partial(self._look_up, twins, source, Input.THERE_PARAMETER, False))
        if name in self._of_a_route and moving:
            return source(self._of_a_route[name], _ONE_NUMBER)
        raise mistakes.no_parameter(name, self.slots, moving)

    def _explained(self, error: Exception, function: Any, role: str) -> Exception:
        return mistakes.explained(error, function, role, self.slots, self._shape_advice())

    def _shape_advice(self) -> str:
        """Points to a list that may have been meant as one value for each patch."""
        patches = len(self._values.patches)
        for name, (_, shape, _) in self.slots.items():
            shared = not isinstance(self._values.given[name], PerPatch)
            if shared and shape[:1] == (patches,) != (self.n_variables,) and shape[0] > 1:
                return (
                    f" All patches share the whole list p.{name}. To give each patch one of its "
                    f"values, write {name!r}: mw.per_patch([...])."
                )
        return ""

    def _rates(self, parts: list[Any], function: Any, role: str) -> tuple[list[int], bool]:
        """The node of each rate, and whether one stands for all. The parts are laid end to end."""
        by_species = role != "equations"
        wanted = self.n_species if by_species else self.n_variables
        noun = "rate" if role in ("equations", "movement rule") else "number"
        try:
            rates = _flattened([traced(part).numbers for part in parts])
        except Untraceable as error:
            raise self._explained(error, function, role) from None
        except (TypeError, ValueError) as error:
            problem = "nothing is returned" if parts[0] is None else str(error)
        else:
            single = len(rates) == 1 and (wanted != 1 or not traced(parts[0]).ndim)
            if len(rates) == wanted or (by_species and single):
                return rates * max(wanted, 1) if single else rates, single
            problem = f"this returns {len(rates)} {noun}{'' if len(rates) == 1 else 's'}"
        each = "species" if wanted == self.n_species else "species and then each trait"
        counts = f"one {noun}, or {wanted}" if by_species else wanted
        mend = f"{counts}: one for each {each}.{self._shape_advice()}"
        raise ValueError(f"{mistakes.at_its_return(function, role)}Here {problem}. Return {mend}")

    def _compare(
        self, record: Record, function: Any, role: str, states: Input, seen: Recording
    ) -> None:
        """A copy of the function, on numbers, shows up whatever the symbols could not follow."""
        stand_ins, caught = StandIns(symbols=False), mistakes.caught_by_user(seen.refusals)

        def on_numbers(point: Inputs, python: bool) -> np.ndarray:
            def numbers(kind: int, slot: Slot) -> Any:
                values = point[kind][slot.places].reshape(slot.shape)
                values = values.astype(bool if slot.boolean else float)
                return values.item() if python and not slot.shape else values[()]

            parts = self._call(function, stand_ins, numbers, [point[x].copy() for x in states])
            return np.array(_flattened(list(map(np.asarray, parts)))).astype(float, casting="safe")

        def rates(point: Inputs) -> np.ndarray:
            # `model.parameters` holds Python's numbers, which cannot be divided by 0.
            with suppress(ArithmeticError, AttributeError, TypeError):
                return on_numbers(point, python=not seen.inverts)
            return on_numbers(point, python=False)

        points = _points(self.n_species, self.n_variables, self._values)
        try:
            with _silencing, warnings.catch_warnings(action="ignore"):
                same = _agree(record, rates, points)
        except Exception as error:
            raise self._explained(error, function, role) from None
        # A branch that was never recorded may be too narrow for any of the points to fall in.
        if caught and (not same or caught.cause == "branch"):
            raise self._explained(caught, function, role)
        if not same:
            raise ValueError(mistakes.at_its_return(function, role) + mistakes.DIFFERS)


def _flattened(parts: list[np.ndarray]) -> list[Any]:
    if any(part.ndim > 1 for part in parts):
        raise ValueError(f"a part has shape {max((part.shape for part in parts), key=len)}")
    return [value for part in parts for value in part.ravel().tolist()]


def _check_signature(function: Any, role: str, count: int) -> None:
    wanted = f"the {role} must be a function of {'(x, p)' if count == 2 else '(here, there, p)'}"
    if not callable(function):
        steady = count == 3 and isinstance(function, float | int)
        mend = f"; for a constant rate, write lambda here, there, p: {function}" if steady else ""
        raise TypeError(f"{wanted}, not {function!r:.60}{mend}")
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in function need not have one
        return
    names = list(signature.parameters)[:count]
    if count == 3 and names[1:2] == ["t"]:  # short for `there`
        del names[1]
    if {"t", "time"} & set(names):
        raise TypeError(f"{wanted}, not of {signature}; the time is p.t")
    try:
        signature.bind(*range(count))
    except TypeError:
        name = getattr(function, "__name__", "this one")
        raise TypeError(f"{wanted}, but {name} takes {signature}. {mistakes.FORM}") from None


def _points(n_species: int, n_variables: int, given: Values) -> Inputs:
    """Where to compare. The first point is a mild one, with the parameters as they were given."""
    rng, count, table = np.random.default_rng(0), len(_STATES), given.table
    flags = np.array([slot.boolean for slot in given.slots.values() for _ in slot.numbers], bool)

    def states() -> np.ndarray:
        shape = count, n_variables
        powers = np.where(np.isnan(_STATES[:, None]), rng.uniform(-3, 3, shape), _STATES[:, None])
        values = rng.uniform(0.2, 0.9, shape) * 10**powers
        values[2::3, n_species:] *= rng.choice([-1, 1], values[2::3, n_species:].shape)
        return values

    def parameters(first_row: int) -> np.ndarray:
        rows = table[(first_row + np.arange(count)) % len(table)]
        changed = np.where(rows[1::2] == 0, 1, rows[1::2]) * rng.uniform(0.4, 1.9, rows[1::2].shape)
        rows[1::2] = np.where(flags, rng.random(changed.shape) < 0.5, changed)
        rows[1, flags], rows[3, flags] = True, False
        return rows

    return {
        Input.STATE: states(),
        Input.THERE: states(),
        Input.TIME: (rng.uniform(0.5, 0.9, count) * 10**_TIMES)[:, None],
        Input.DISTANCE: 10 ** np.resize(_STATES[:8], (count, 1)) / 3,
        Input.TOTAL_WEIGHT: 1 + np.arange(count)[:, None] / 3,
        Input.PARAMETER: parameters(0),
        Input.THERE_PARAMETER: parameters(-1),
    }


def _agree(record: Record, function: Callable[[Inputs], np.ndarray], points: Inputs) -> bool:
    """Whether the two give the same rates, but for rounding, wherever the function's are finite."""
    overflows: list[Any] = []
    for k, recorded in enumerate(outputs_at(record, points)):
        point = {kind: rows[k] for kind, rows in points.items()}
        overflows.clear()
        try:
            with np.errstate(all="ignore", over="call", call=lambda *how: overflows.append(how)):
                expected = function(point)
        except (ArithmeticError, ValueError):
            if not k:
                raise
            continue  # the function need not be defined so far out
        if k and overflows:  # past infinity, equal formulas part ways
            continue
        with np.errstate(all="ignore"):
            gap = abs(recorded - expected) - 1e-6 * abs(expected) - 1e-100
            if not k and (np.isfinite(expected) & ~np.isfinite(recorded)).any():
                return False
            differs = np.isfinite(gap) & (gap > 0)
            if differs.any() and (differs & (gap > _rounding(record, point))).any():
                return False
    return True


def _rounding(record: Record, point: Inputs) -> np.ndarray:
    """How far each rate moves when every operation is given far more than its rounding error."""
    rng = np.random.default_rng(0)

    def blurred(node: Node, value: np.ndarray) -> np.ndarray:
        return value if node[0] in _CHOICES else value * rng.normal(1, _BLUR, _BLURRED_COPIES)

    values = record.evaluate(lambda kind, i: point[kind][i], (_BLURRED_COPIES,), blurred)
    # Constants were rounded before they reached the record.
    floor = 1e-13 * abs(values[:, 0]).max(where=np.isfinite(values[:, 0]), initial=0)
    return np.ptp(values[list(record.outputs)], axis=1) + floor


def outputs_at(record: Record, points: Inputs) -> np.ndarray:
    """A record's results by point, found with NumPy."""
    values = record.evaluate(lambda kind, i: points[kind][:, i], (len(points[Input.TIME]),))
    return values[list(record.outputs)].T


def _tests_an_instant(record: Record) -> bool:
    """Whether an == has a side that never stands still, as in `p.t % 365 == 100`."""
    if not record.inputs(Input.TIME) or not record.uses("eq"):
        return False
    moving: set[int] = set()  # changes whenever the time does
    # The others that vary may keep one value for a while, as a population can stay at 0.
    varying = record.downstream(lambda node: is_input(node, Input.TIME | Input.STATES))
    for number, node in enumerate(record.nodes):
        if is_input(node, Input.TIME):
            moving.add(number)
        elif node[0] not in ("input", "constant") and moving.intersection(node[1:]):
            others = set(node[1:]) - moving
            # A constant's value comes second, where any other node has a whole number.
            if node[0] == "eq" and any(math.isfinite(record.nodes[n][1]) for n in others):
                return True
            if node[0] in ("add", "sub") or not (node[0] in _CHOICES or others & varying):
                moving.add(number)
    return False
