"""Sets batches of invasions up for the engine, and moves them through time window by window."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from metaweb_utils.directed_dispersal import kernel, logarithms
from metaweb_utils.directed_dispersal.kernel import ABSENT, VARIABLES
from metaweb_utils.directed_dispersal.logarithms import Structure, to_variables
from metaweb_utils.directed_dispersal.params import FIELDS, SPECIES, Params, free_model
from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.model.runs import Runs, StepObserver
from metaweb_utils.model.values import Values

_RESIDENT_DENSITY = 0.1
_INVADERS = {"superior": SPECIES.index("inferior"), "inferior": SPECIES.index("superior")}
# A sixth of the shortest cycle. With longer steps the method damps a growing oscillation.
_LONGEST_STEP = 4.0
# Above this rate, stability holds the explicit method to steps too short to pay.
_STIFF_RATE = 2.0
_NO_TIMES = np.empty(0)
# Runs can move through time together only if these fields are equal.
_shared = operator.attrgetter(
    "resident", "extinction_threshold", "settling_time", "window", "tolerance"
)


class Batch:
    """Runs on one `structure`. Each array has a row for each, and `params` are the first one's.

    `states` and `status` say where they are. At first the residents have just arrived.
    """

    def __init__(self, structure: Structure, runs: list[tuple[int, Params, Any, Any]]) -> None:
        self.places, cells, parameters, capacities = map(list, zip(*runs, strict=True))
        self.structure, self.params, self.parameters = structure, cells[0], np.array(parameters)
        self.invader = _INVADERS.get(self.params.resident)
        self._inocula = [params.inoculum for params in cells]
        logs = np.full((len(runs), len(SPECIES), 2), math.log(_RESIDENT_DENSITY))
        logs[:, 0] = np.log(np.array(capacities) / 2)
        if self.invader is not None:
            logs[:, self.invader] = ABSENT
        self.states, self.status = to_variables(structure, logs), np.full(len(runs), "ok")

    def settle(self, times: np.ndarray = _NO_TIMES) -> None:
        """Give the residents their time alone, with samples at `times` from their arrival.

        A column of a map differs only in the invader's parameters, so its resident is run once.
        """
        span = self.params.settling_time
        alone = self.structure._replace(absent=self.invader, delay=span)
        read = logarithms.system(alone).equations.inputs(Input.PARAMETER)
        residents = np.column_stack([self.parameters[:, read], self.states])
        _, first, copy_of = np.unique(residents, axis=0, return_index=True, return_inverse=True)
        self._runs = runs = self._on_engine(alone, first, span, times, probing=False)
        runs.advance(span)
        self.states = runs.state.y[:VARIABLES].T[copy_of.ravel()]
        self.status = runs.status[copy_of.ravel()]

    def introduce(self) -> None:
        """Add the invader at its inoculum."""
        if self.invader is not None:
            logs = np.log(self._inocula)[:, None, None] * np.ones((len(SPECIES), 2))
            columns = slice(2 * self.invader, 2 * self.invader + 2)
            self.states[:, columns] = to_variables(self.structure, logs)[:, columns]

    def begin(self, duration: float, times: np.ndarray = _NO_TIMES, probing: bool = False) -> None:
        """Prepare to `run` for at most `duration`. `probing` tallies what the invader meets."""
        self._runs = self._on_engine(self.structure, slice(None), duration, times, probing)
        self.states, self._now = self._runs.state.y[:VARIABLES].T, 0.0

    def run(self, span: float, rows: Any = slice(None)) -> np.ndarray:
        """Move these runs on by one window, and stop the others for good.

        The result is (rows, TALLIES), with means in place of the weighted sums.
        """
        going, notes = np.zeros(len(self.states), bool), self._runs.state.notes
        going[rows] = self.status[rows] == "ok"
        self._runs.stop(~going)
        notes[: kernel.WEIGHT] = np.tile(self.states.T, (2, 1))  # the peaks and troughs
        notes[kernel.WEIGHT : kernel.TALLIES] = 0
        notes[kernel.BEGAN], notes[kernel.PACE] = self._now, 1 / span
        self._now += span
        self._runs.advance(self._now)
        self.status = np.where(going, self._runs.status, self.status)
        weight = np.maximum(notes[kernel.WEIGHT], 1e-300)  # a run that has stopped has none
        notes[kernel.LEVEL : kernel.TALLIES] /= weight
        return notes[: kernel.TALLIES].T[rows].copy()

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The first run at its latest `times`, as `to_logarithms` gives it. NaN if it failed."""
        states = self._runs.samples()[0][0, :, :VARIABLES, 0]
        states = np.where(self.status[0] == "ok", states, np.nan)
        return logarithms.to_logarithms(self.structure, states)

    def check_rates_per_head(self) -> None:
        """Refuse equations in which a species that has died out has no finite growth per head."""
        for i, name in enumerate(SPECIES):
            growth = logarithms.rates(self.structure, i, "growth")
            without = 0.1 * (np.arange(VARIABLES) // 2 != i)
            if not np.isfinite(logarithms.evaluate(growth, without, self.parameters.T, 0.1)).all():
                raise ValueError(
                    f"these equations give the {name} no finite growth rate per head when it is "
                    "absent, as happens with a supply from outside. This paper's measures follow "
                    "logarithms, and need that rate. Run such equations with model(params).simulate"
                )

    def _on_engine(
        self, structure: Structure, rows: Any, duration: float, times: np.ndarray, probing: bool
    ) -> Runs:
        self.check_rates_per_head()
        params, parameters, probe = self.params, self.parameters[rows], None
        if probing or params.movement is not None:  # a user's rates of leaving must be checked
            probe = logarithms.probe(structure, self.invader if probing else None)
        runs = Runs(
            logarithms.system(structure),
            [_Row(row) for row in parameters],
            self.states[rows, :, None],
            np.ones(1, bool),
            duration=duration,
            times=times,
            tolerance=params.tolerance,
            method=_method(params),
            watch=False,
            relative=False,  # an error in a logarithm is a relative error already
            max_step=_LONGEST_STEP,
            observer=StepObserver(kernel.tally, probe, kernel.PARAMETERS + parameters.shape[1]),
        )
        notes, threshold = runs.state.notes, params.extinction_threshold
        notes[kernel.PARAMETERS :] = parameters.T
        thresholds = notes[kernel.THRESHOLD : kernel.RESULTS]
        thresholds[:] = math.log(threshold) if threshold else -math.inf
        thresholds[1::2][list(logarithms.mobile(structure))] = -math.inf  # these are shares
        return runs


def is_changing(params: Params) -> bool:
    """Whether there is chance or a varying parameter, which logarithms cannot follow."""
    return any(name != "survival" for name in getattr(params, "changing_world", ()))


def batches(cells: Sequence[Params]) -> list[Batch]:
    """The runs of these parameters, in as few batches as can be. Each knows its `places` here."""
    models: dict[Any, _Recorded] = {}
    groups = defaultdict(list)
    for place, params in enumerate(cells):
        if not isinstance(params, Params):
            raise ValueError(f"expected directed_dispersal.Params, not {type(params).__module__}")
        functions = params.equations, params.movement, params.survival, params.variance
        own = (*map(id, functions), params.parameters) if params.variant else ()
        key = params.mode, params.inferior_mode, params.carrying_capacities, own
        if key not in models:
            models[key] = _Recorded(params)
        structure, parameters = models[key].at(params)
        plan = structure, _method(params), params.movement is None, _shared(params)
        groups[plan].append((place, params, parameters, models[key].capacities))
    return [Batch(structure, runs) for (structure, *_), runs in groups.items()]


def in_batches(measure: Callable[[Batch], list[Any]], cells: Sequence[Params]) -> list[Any]:
    """Apply `measure` to each batch, and put the results back in order."""
    results: dict[int, Any] = {}
    for batch in batches(cells):
        results.update(zip(batch.places, measure(batch), strict=True))
    return [results[place] for place in range(len(cells))]


class _Recorded:
    """A Model that serves all the runs which differ only in FIELDS, as recording one is slow."""

    def __init__(self, params: Params) -> None:
        model = free_model(params)
        system, slots, table = model._system, model._values.slots, model._values.table
        rule = system.movement
        assert rule is not None
        size, table = table.shape[1], np.broadcast_to(table, (2, table.shape[1]))
        self.capacities = table[:, slots["carrying_capacity"].first]
        self._structure = Structure(system.equations, rule, system.survival, size)
        self._row = table.ravel().tolist()
        self._fields = {name: slots[name].first for name in FIELDS if name not in params.parameters}
        # A zero may show that a species stays put, and a whole power needs no logarithm.
        self._worth_fixing = {
            first + i: (0, 1, 2, 3) if i == slots["fitness_exponent"].first else (0,)
            for i in sorted({*rule.inputs(Input.PARAMETER), *rule.inputs(Input.THERE_PARAMETER)})
            for first in (0, size)
        } | {2 * size: (0,)}

    def at(self, params: Params) -> tuple[Structure, list[float]]:
        """The simplest structure that runs these parameters, and their values."""
        row = [*self._row, params.moving_cost]
        for name, i in self._fields.items():
            row[i] = row[self._structure.n_parameters + i] = getattr(params, name)
        fixed = tuple((i, row[i]) for i, values in self._worth_fixing.items() if row[i] in values)
        return self._structure._replace(fixed=fixed), row


class _Row(Values):
    """Values that have been checked already. To do so again would cost a tenth of a run."""

    def __init__(self, row: np.ndarray) -> None:
        self._given, self.slots, self.table = {}, {}, row[None]


def _method(params: Params) -> str:
    """The paper's equations get the implicit method where they need it, and a user's always do."""
    feeding = max(params.superior_encounter_rate, params.inferior_encounter_rate)
    feeding *= max(params.carrying_capacities)
    fastest = max(params.superior_mobility, params.inferior_mobility, feeding, params.mortality)
    rules = (
        params.superior_mobility and params.mode,
        params.inferior_mobility and (params.inferior_mode or params.mode),
    )
    # Explicit steps chatter on a kink, which would look like movement at a steady state.
    kinked = "fitness" in rules and params.fitness_exponent < 2
    return "implicit" if fastest > _STIFF_RATE or kinked or params.variant else "explicit"
