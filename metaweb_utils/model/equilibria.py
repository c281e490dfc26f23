"""Fixed points, by Newton's method. Each variable and each rate is measured on its own scale."""

import contextlib
from typing import Any

import numpy as np

from metaweb_utils.model.analyses import mean_of, point_of
from metaweb_utils.model.inputs import Input
from metaweb_utils.model.jacobian import Point
from metaweb_utils.model.mistakes import warn
from metaweb_utils.model.starts import Start
from metaweb_utils.model.system import System
from metaweb_utils.model.values import Values, varying

_NEWTON_STEPS = 200
_LARGEST_DENSE = 2000
_SMALLEST_PIVOT = 1e-12


def equilibrium(system: System, values: Values, guess: Start) -> np.ndarray:
    """The fixed point near the guess. A total that the equations conserve keeps its value."""
    if mean_of(system).reads(Input.TIME):
        raise ValueError("these equations change with p.t, so they have no fixed point")
    for name in varying(values):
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
        if (abs(step) <= 1e-9 * abs(state)).all() and _balanced(rates, matrix, size, 1e-9):
            state = state + step
            break
        # The step is shortened until it brings the rates down.
        weights = 1 / _row_scales(matrix, np.maximum(size, abs(step)).ravel()).reshape(state.shape)
        for share in 0.5 ** np.arange(30 if steps_left else 0):
            moved = state + share * step
            moved[abs(moved) < 1e-14 * abs(state)] = 0  # only rounding is left of it
            trial = _rates_or_nan(point, moved)
            with np.errstate(all="ignore"):
                if np.linalg.norm(trial * weights) < np.linalg.norm(rates * weights):
                    state, rates = moved, trial
                    break
        else:  # rounding may allow no better
            near = _balanced(rates, matrix, size, 1e-9) and (abs(step) <= 1e-6 * size).all()
            if not (near or _balanced(rates, matrix, size, 1e-14)):
                raise _not_found(system, rates, weights)
            break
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


def _balanced(rates: np.ndarray, matrix: Any, size: np.ndarray, share: float) -> bool:
    return bool((abs(rates.ravel()) <= share * (abs(matrix) @ size.ravel())).all())


def _rates_or_nan(point: Point, state: np.ndarray) -> np.ndarray:
    try:
        return point.rates(state)
    except ValueError:  # a trial left the range in which the movement rule makes sense
        return np.full(state.shape, np.nan)


class _Scaled:
    """A part of a Jacobian, with each variable and each rate on its own scale.

    If it is singular, `factors` is None, and each row of `totals` weighs the variables into a sum
    that does not change. A large matrix has None for that.
    """

    def __init__(self, matrix: Any, scales: np.ndarray, part: np.ndarray) -> None:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        matrix, self.scales = matrix[part][:, part], scales[part]
        self.rows = _row_scales(matrix, self.scales)
        self.matrix = (diags_array(1 / self.rows) @ matrix @ diags_array(self.scales)).tocsc()
        self.factors = self.totals = None
        with contextlib.suppress(RuntimeError):  # it is exactly singular
            factors = splu(self.matrix)
            self.factors = factors if abs(factors.U.diagonal()).min() > _SMALLEST_PIVOT else None
        if self.factors is None and len(self.rows) <= _LARGEST_DENSE:
            left, values, _ = np.linalg.svd(self.matrix.toarray())
            self.totals = left.T[values <= _SMALLEST_PIVOT / 10] / self.rows


def _newton_step(matrix: Any, rates: np.ndarray, scales: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import lsmr

    # A variable with no rate and no cause for one, such as an absent species, stays exactly put.
    free = rates != 0
    while (reached := free | (abs(matrix) @ free > 0)).sum() > free.sum():
        free = reached
    scaled, step = _Scaled(matrix, scales, free), np.zeros(len(rates))
    wanted = -rates[free] / scaled.rows
    if scaled.factors is not None:
        step[free] = scaled.factors.solve(wanted)
    elif scaled.totals is None:
        step[free] = lsmr(scaled.matrix, wanted, atol=1e-12, btol=1e-12)[0]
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


def _not_found(system: System, rates: np.ndarray, weights: np.ndarray) -> ValueError:
    i, u = np.unravel_index(abs(rates * weights).argmax(), rates.shape)
    return ValueError(
        f"no fixed point was found near the guess: {system.variables[i]!r} on "
        f"{system.patches[u]!r} still changes at the rate {rates[i, u]:.3g}. Try another guess, "
        "such as the mean of a run"
    )
