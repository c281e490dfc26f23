"""Long-run growth rates. In every analysis, migrants, births and deaths count as their means."""

import math
from typing import Any

import numpy as np

from metaweb_utils.kernels.tracing.derivative import differentiate
from metaweb_utils.kernels.tracing.graph import ZERO, Graph, Record, Term
from metaweb_utils.model.environment import frozen_at
from metaweb_utils.model.experiment import Experiment, checked_burn_in
from metaweb_utils.model.inputs import Input
from metaweb_utils.model.jacobian import Point
from metaweb_utils.model.kernel.statuses import ADVICE
from metaweb_utils.model.layout import laid_out
from metaweb_utils.model.mistakes import warn
from metaweb_utils.model.runs import Linearised, Runs
from metaweb_utils.model.softening import can_soften
from metaweb_utils.model.system import System
from metaweb_utils.model.values import Values
from metaweb_utils.sweep.seeds import Seed, replicate_rng

_RARE = 1e-40  # an invader's abundance, as a share of the rarest resident's


def point_of(
    system: System, values: Values, is_open: np.ndarray, time: float = 0.0, rng: Any = None
) -> Point:
    """The system at one time, ready to give its rates and its Jacobian."""
    layout = laid_out(mean_of(system).form(), system.landscape, system.distances)
    return Point(layout, frozen_at(values, time, rng), is_open, time)


def mean_of(system: System) -> System:
    """The same system without chance, and with nothing to watch."""
    return system._replace(migrant=None, variance=None, outputs=None)


class Growth:
    """Follows one replicate of an experiment, and averages over the time after `burn_in`."""

    def __init__(self, experiment: Experiment, values: Values, burn_in: Any, seed: Seed) -> None:
        self._experiment, self._values, self._rng = experiment, values, replicate_rng(seed)
        self._system, self._start = mean_of(experiment.system), experiment.start_of(self._rng)
        self._burn_in = checked_burn_in(burn_in, experiment.duration)

    def lyapunov(self) -> float:
        """The growth rate of a small change to the traits and the species that are present."""
        if not all(map(can_soften, self._system.records)):
            raise ValueError(
                "lyapunov cannot follow what these equations' jumps do to nearby runs: they round "
                "a variable, as //, % and np.floor do, or compare variables thousands of times. "
                "Write each jump with np.where, or smooth it with np.tanh"
            )
        count, state = len(self._system.species), self._start.state
        direction = np.random.default_rng(0).uniform(0.5, 1.5, state.shape)
        direction[:count] *= state[:count] / (state[:count].max(initial=0) or 1)
        if not direction.any():
            raise ValueError("nothing is alive at the start, so there is nothing to disturb")
        tangents = Linearised(list(range(len(state), 2 * len(state))), 1.0, True)
        runs = self._follow(self._system, np.vstack([state, direction]), tangents)
        return _growth_rate(runs, tangents)

    def invasion_rate(self, invaders: list[int]) -> float:
        """The growth rate of species that are held far too rare to affect any other."""
        equations, is_open = _when_rare(self._system.equations, invaders), self._start.is_open
        system = self._system._replace(equations=equations, traits=(*self._system.traits, "supply"))
        state = np.vstack([self._start.state, np.zeros(len(system.patches))])
        state[invaders] = 0
        residents = state[: len(system.species)]
        rarest = max(residents[residents > 0].min(initial=1), 1e-60)
        rare = Linearised(invaders, _RARE * rarest, False)
        state[invaders] = rare.scale * is_open
        # With a supply, the derivative may be infinite, so look for one at the start as well.
        supplied = point_of(system, self._values, is_open).rates(state)[-1].any()
        runs = None if supplied else self._follow(system, state, rare)
        if runs is None or runs.by_patch(runs.state.y)[0, len(state) - 1].any():
            raise ValueError(
                f"{system.species[invaders[0]]!r} changes even where it is absent, as with a "
                "supply from outside, so it has no growth rate when rare. If it is one stage of a "
                "species, name all the stages in a list"
            )
        return _growth_rate(runs, rare)

    def _follow(self, system: System, state: np.ndarray, linear: Linearised) -> Runs:
        how, samples = self._experiment, int(np.clip(2e7 / state.size, 11, 4001))
        runs = Runs(
            system,
            [self._values],
            state[None],
            self._start.is_open,
            duration=how.duration,
            times=np.linspace(self._burn_in, how.duration, samples),
            tolerance=how.tolerance,
            max_step=how.max_step,
            linearised=linear,
            replicates=[self._rng],
        )
        runs.advance(how.duration)
        return runs


def _when_rare(equations: Record, invaders: list[int]) -> Record:
    """The invaders' rates become derivatives, in which `1 - exp(-x)` does not round to 0.

    One more rate follows, which is 0 unless an invader changes where all of them are absent.
    """
    graph, own = Graph(), {(int(Input.STATE), i) for i in invaders}
    rates, slopes = differentiate(
        graph, equations, lambda *x: graph.input(*x) if x in own else ZERO
    )
    absent = graph.load(equations, lambda *x: ZERO if x in own else graph.input(*x))
    supply = Term(graph, ZERO)
    for i in invaders:
        rates[i], rate = slopes[i], Term(graph, absent[i])
        supply += rate.apply("where", rate.apply("eq", rate, rate), abs(rate), 0)  # 0 / 0 is none
    return graph.record([*rates, supply.number])


def _growth_rate(runs: Runs, linear: Linearised) -> float:
    """A mean weighted by a smooth bump, which on a cycle converges far faster than a plain one."""
    if (status := runs.status[0]) != "ok":
        warn(f"the run failed ({status}), so the rate is NaN. {ADVICE[status]}", RuntimeWarning)
        return math.nan
    samples, log_scale = runs.samples()
    size = abs(samples[0][:, linear.variables]).sum(axis=(1, 2))
    if not size.all():
        return -math.inf
    fraction = (np.arange(len(size) - 1) + 0.5) / (len(size) - 1)
    growth = np.diff(np.log(size) + log_scale[0]) / np.diff(runs.times)
    return float(np.average(growth, weights=(fraction * (1 - fraction)) ** 2))
