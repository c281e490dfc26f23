"""Fixed points and long-run growth rates. Migrants, births and deaths count as their means."""

import contextlib
import math
from typing import Any

import numpy as np
import scipy

from metaweb_utils.kernels.tracing.derivative import differentiate
from metaweb_utils.kernels.tracing.graph import Graph, Input, Record
from metaweb_utils.model.experiment import Experiment, checked_burn_in
from metaweb_utils.model.jacobian import Point
from metaweb_utils.model.kernel.statuses import ADVICE
from metaweb_utils.model.layout import laid_out
from metaweb_utils.model.mistakes import warn
from metaweb_utils.model.runs import Linearised, Runs
from metaweb_utils.model.safeguards import can_soften
from metaweb_utils.model.starts import Start
from metaweb_utils.model.system import System
from metaweb_utils.model.values import Values
from metaweb_utils.model.varying import frozen_at
from metaweb_utils.sweep.seeds import Seed, replicate_rng

_RARE = 1e-40  # an invader's abundance, as a share of the rarest resident's
_NEWTON_STEPS = 200
_LARGEST_DENSE = 2000
_SMALLEST_PIVOT = 1e-12


def point_of(
    system: System, values: Values, is_open: np.ndarray, time: float = 0.0, rng: Any = None
) -> Point:
    """The system at one time, ready to give its rates and its Jacobian."""
    layout = laid_out(_mean_of(system).form(), system.landscape, system.distances)
    return Point(layout, is_open, frozen_at(values, time, rng), time)


def _mean_of(system: System) -> System:
    """The same system without chance, and with nothing to watch."""
    return system._replace(migrant=None, variance=None, outputs=None)


class Growth:
    """Follows one replicate of an experiment, and averages over the time after `burn_in`."""

    def __init__(self, experiment: Experiment, values: Values, burn_in: Any, seed: Seed) -> None:
        self._experiment, self._values, self._rng = experiment, values, replicate_rng(seed)
        self._system, self._start = _mean_of(experiment.system), experiment.start_of(self._rng)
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
        times = np.linspace(self._burn_in, how.duration, samples)
        one_run = [self._values], [self._start._replace(state=state)], [self._rng]
        runs = how.begun(system, *one_run, times=times, linearised=linear)
        runs.advance(how.duration)
        return runs


def _when_rare(equations: Record, invaders: list[int]) -> Record:
    """The invaders' rates become derivatives, in which `1 - exp(-x)` does not round to 0.

    One more rate follows, which is 0 unless an invader changes where all of them are absent.
    """
    graph, own = Graph(), {(int(Input.STATE), i) for i in invaders}
    rates, slopes = differentiate(graph, equations, lambda *x: graph.input(*x) if x in own else 0)
    absent = graph.load(equations, lambda *x: 0 if x in own else graph.input(*x))
    supply = graph.term(0)
    for i in invaders:
        rates[i], rate = slopes[i], absent[i]
        supply += rate.equals(rate).select(abs(rate), 0)  # 0 / 0 is none
    return graph.record([*rates, supply])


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


def equilibrium(system: System, values: Values, guess: Start) -> np.ndarray:
    """The fixed point near the guess. A total that the equations conserve keeps its value.

    It is Newton's method, with each variable and each rate measured on its own scale.
    """
    if _mean_of(system).reads(Input.TIME):
        raise ValueError("these equations change with p.t, so they have no fixed point")
    for name in values.varying:
        raise ValueError(
            f"the parameter {name!r} makes these equations change with time, so they have no fixed "
            f"point. Give it one value, with model.replace(parameters={{{name!r}: ...}})"
        )
    point, state, peak = point_of(system, values, guess.is_open), guess.state, abs(guess.state)
    rates, first = point.rates(state), None
    if not np.isfinite(rates).all():
        raise ValueError("the rates at the guess are not finite; try another guess")
    for steps_left in reversed(range(_NEWTON_STEPS)):
        if not rates.any():
            break
        matrix = point.finite_jacobian(state)
        first, peak = matrix if first is None else first, np.maximum(peak, abs(state))
        size = np.maximum(abs(state), 1e-6 * peak)
        step = _newton_step(matrix, rates.ravel(), _scales(size).ravel()).reshape(state.shape)
        terms = (abs(matrix) @ size.ravel()).reshape(state.shape)
        balanced = (abs(rates) <= 1e-9 * terms).all()
        if balanced and (abs(step) <= 1e-9 * abs(state)).all():
            state = state + step
            break
        # The step is shortened until it brings the rates down.
        weights = 1 / _row_scales(matrix, np.maximum(size, abs(step)).ravel()).reshape(state.shape)
        for share in 0.5 ** np.arange(30 if steps_left else 0):
            moved = state + share * step
            moved[abs(moved) < 1e-14 * abs(state)] = 0  # only rounding is left of it
            # A trial may leave the range in which the movement rule makes sense.
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):
                trial = point.rates(moved)
                if np.linalg.norm(trial * weights) < np.linalg.norm(rates * weights):
                    state, rates = moved, trial
                    break
        else:  # rounding may allow no better
            near = balanced and (abs(step) <= 1e-6 * size).all()
            if near or (abs(rates) <= 1e-14 * terms).all():
                break
            i, u = np.unravel_index(abs(rates * weights).argmax(), rates.shape)
            raise ValueError(
                f"no fixed point was found near the guess: {system.variables[i]!r} on "
                f"{system.patches[u]!r} still changes at the rate {rates[i, u]:.3g}. Try another "
                "guess, such as the mean of a run"
            )
    state = _feasible(system, state.copy(), peak)
    moved_far = not np.allclose(state, guess.state, 1e-4, 0)
    if moved_far and _is_arbitrary(state, point.finite_jacobian(state), first):
        warn(
            "this is one of many fixed points, as when the equations conserve a total or a ratio. "
            "A run from the guess may end at another; give the end of a long run as the guess",
            RuntimeWarning,
        )
    return state


def _scales(size: np.ndarray) -> np.ndarray:
    """A variable that has always been 0 is measured as on its other patches."""
    typical = size.max(axis=1, keepdims=True)
    return np.where(size > 0, size, np.where(typical > 0, typical, typical.max() or 1))


def _row_scales(matrix: Any, scales: np.ndarray) -> np.ndarray:
    """About the size of the terms that make up each rate."""
    terms = abs(matrix) @ scales
    return np.where(terms > 1e-300, terms, 1)


class _Scaled:
    """A part of a Jacobian, with each variable and each rate on its own scale.

    If it is singular, `factors` is None, and each row of `totals` weighs the variables into a sum
    that does not change. A large matrix has None for that.
    """

    def __init__(self, matrix: Any, scales: np.ndarray, part: np.ndarray) -> None:
        matrix, self.scales = matrix[part][:, part], scales[part]
        self.rows = _row_scales(matrix, self.scales)
        by_row, by_column = map(scipy.sparse.diags_array, (1 / self.rows, self.scales))
        self.matrix = (by_row @ matrix @ by_column).tocsc()
        self.factors = self.totals = None
        with contextlib.suppress(RuntimeError):  # it is exactly singular
            factors = scipy.sparse.linalg.splu(self.matrix)
            self.factors = factors if abs(factors.U.diagonal()).min() > _SMALLEST_PIVOT else None
        if self.factors is None and len(self.rows) <= _LARGEST_DENSE:
            left, values, _ = np.linalg.svd(self.matrix.toarray())
            self.totals = left.T[values <= _SMALLEST_PIVOT / 10] / self.rows


def _newton_step(matrix: Any, rates: np.ndarray, scales: np.ndarray) -> np.ndarray:
    # A variable with no rate and no cause for one, such as an absent species, stays exactly put.
    free = rates != 0
    while (reached := free | (abs(matrix) @ free > 0)).sum() > free.sum():
        free = reached
    scaled, step = _Scaled(matrix, scales, free), np.zeros(len(rates))
    wanted = -rates[free] / scaled.rows
    if scaled.factors is not None:
        step[free] = scaled.factors.solve(wanted)
    elif scaled.totals is None:
        step[free] = scipy.sparse.linalg.lsmr(scaled.matrix, wanted, atol=1e-12, btol=1e-12)[0]
    else:
        kept = scaled.totals * scaled.scales
        kept /= np.linalg.norm(kept, axis=1, keepdims=True)
        both = np.vstack([scaled.matrix.toarray(), kept]), np.append(wanted, np.zeros(len(kept)))
        step[free] = np.linalg.lstsq(*both)[0]
    return step * scales


def _is_arbitrary(state: np.ndarray, matrix: Any, first: Any) -> bool:
    """Whether it lies on a line of fixed points, along which no total of the guess placed it."""
    part = (state.ravel() != 0) & (abs(matrix).sum(axis=1) > 0)
    if not part.any() or (scaled := _Scaled(matrix, abs(state).ravel(), part)).factors is not None:
        return False
    if scaled.totals is None:
        return True
    first = first[part][:, part]
    change = abs(first.T @ scaled.totals.T).T @ scaled.scales
    return bool((change > 1e-9 * (abs(scaled.totals) @ (abs(first) @ scaled.scales))).any())


def _feasible(system: System, state: np.ndarray, peak: np.ndarray) -> np.ndarray:
    count = len(system.species)
    populations = state[:count]
    populations[(populations < 0) & (populations > -1e-12 * _scales(peak)[:count])] = 0
    if (populations < 0).any():
        i, u = np.argwhere(populations < 0)[0]
        raise ValueError(
            f"the fixed point near the guess is not feasible: it has {state[i, u]:g} of "
            f"{system.species[i]!r} on {system.patches[u]!r}. Guess 0 for a species that is absent"
        )
    return state + 0.0
