"""Chooses the method for each segment of a run, from that run's own past and never from a clock.

A run starts explicitly. If stability holds its steps back, and enough of them lie ahead, it tries
the implicit method, and keeps that for as long as it covers time more cheaply.
"""

import functools
from typing import Any

import numpy as np
import scipy

from metaweb_utils.model.jacobian import sparsity_of
from metaweb_utils.model.kernel.context import TESTED_STEPS
from metaweb_utils.model.kernel.slopes import FLOW, LOCAL, WATCH_FLOW, WATCH_LOCAL
from metaweb_utils.model.layout import Layout
from metaweb_utils.sweep.measures import check_interrupt

_FIRST_SEGMENT, _LONGEST_SEGMENT, _TRIAL = 1024, 65536, 48  # in steps
_MOST_STEPS, _MOST_WORK = 1e9, 1e14  # a run that seems to need more is given up
_ENOUGH_TO_JUDGE = 1e6, 1e10
_LARGEST_DENSE = 400  # unknowns: beyond this, all the eigenvalues cost too much
_SEARCHED = 40  # directions, around each scale of time


class Methods:
    """The choices of a batch of runs. Work is counted in operations on lanes.

    `forced` is "explicit" or "implicit" if the caller knows best.
    """

    def __init__(
        self, layout: Layout, n_runs: int, begin: float, duration: float, forced: str | None
    ) -> None:
        self.forced = forced
        self._layout, self._begin, self.duration = layout, begin, duration
        sizes = {which: len(program.record) for which, program in layout.dynamics.programs.items()}
        moving = (sizes[FLOW] + 8 * layout.width) * len(layout.routes) if FLOW in sizes else 0
        self._rates_cost = (sizes[LOCAL] + 20) * layout.blocks + moving
        watching = sizes.get(WATCH_LOCAL, 0) * layout.blocks
        watching += sizes.get(WATCH_FLOW, 0) * len(layout.routes)
        self.explicit_cost = 6 * (self._rates_cost + watching) + 80 * layout.rows + 400
        # Compiling the Jacobian must pay, though the runs of a sweep share it.
        self._worth_trying = 2000 + min(1e5, 30 * sum(sizes.values()) / layout.blocks)
        self.implicit = np.full(n_runs, forced == "implicit")
        self.segment = np.full(n_runs, float(_LONGEST_SEGMENT if forced else _FIRST_SEGMENT))
        self._since, self._steps, self._explicit_step, self._not_before = np.zeros((4, n_runs))
        self._since += begin
        self._implicit_segment = np.full(n_runs, float(_TRIAL))

    @functools.cached_property
    def implicit_cost(self) -> float:
        if fused := self._layout.dynamics.fused(implicit=True):
            return fused.operations + 40 * self._layout.rows + 400
        return sparsity_of(self._layout).step_cost(self._rates_cost) + 120 * self._layout.rows + 400

    @np.errstate(all="ignore")  # a system that is too large has an infinite `implicit_cost`
    def review(
        self, runs: np.ndarray, time: np.ndarray, step: np.ndarray, stiff_steps: np.ndarray
    ) -> np.ndarray:
        """Choose the next segment of runs that have ended one. Returns which are hopeless."""
        segment, was_implicit = self.segment[runs], self.implicit[runs]
        pace = np.maximum(time - self._since[runs], 1e-300) / segment
        self._since[runs] = time
        steps = self._steps[runs] = self._steps[runs] + segment
        ahead = (self.duration - time) / pace
        stiff = (stiff_steps >= TESTED_STEPS / 3) & (ahead > self._worth_trying)
        stiff &= ~was_implicit & (steps >= self._not_before[runs])
        following = np.minimum(4 * segment, _LONGEST_SEGMENT)
        if self.forced:
            stiff = was_implicit
        elif stiff.any() or was_implicit.any():
            ratio = self.implicit_cost / self.explicit_cost
            stiff &= ahead > _TRIAL * ratio
            self._explicit_step[runs[stiff]] = step[stiff]
            paid = was_implicit & (
                np.maximum(pace, step / 4) > 0.7 * ratio * self._explicit_step[runs]
            )
            failed = was_implicit & ~paid
            self._not_before[runs[failed]] = steps[failed] * 1.5 + 4 * _TRIAL * ratio
            self._implicit_segment[runs[failed]] = _TRIAL
            self._implicit_segment[runs[paid]] = np.minimum(8 * segment[paid], _LONGEST_SEGMENT)
            # A few explicit steps between implicit segments show whether the stiffness has passed.
            following = np.where(
                stiff, self._implicit_segment[runs], np.where(paid, _TRIAL, following)
            )
        self.implicit[runs], self.segment[runs] = stiff, following
        judged = (steps > _ENOUGH_TO_JUDGE[0]) | (steps * self.explicit_cost > _ENOUGH_TO_JUDGE[1])
        typical = steps * (self.duration - time) / np.maximum(time - self._begin, 1e-200)
        slow = (
            (segment >= _FIRST_SEGMENT)
            & (~stiff | was_implicit)
            & (ahead > min(_MOST_STEPS, _MOST_WORK / self.explicit_cost))
        )
        return judged & (slow | (typical > 100 * _MOST_STEPS))


def fastest_growing(jacobian: Any, span: float, step: float) -> float:
    """The speed of the fastest mode that may grow by a factor e within `span`, or 0.

    A long implicit step would damp it to nothing. In a large system, modes that are far slower
    than one `step` are not looked for.
    """
    if jacobian.shape[0] <= _LARGEST_DENSE:
        roots = np.linalg.eigvals(jacobian.toarray())
        return abs(roots[roots.real * span > 1]).max(initial=0)
    fastest, limit = 0.0, abs(jacobian).sum(axis=1).max()
    scale = max(3 / step, 1e-15 * limit)
    while scale < 5 * limit:
        check_interrupt()
        roots, errors = _roots_near(jacobian, scale)
        trusted = errors < 0.3 * abs(roots)
        # In a crowd of similar patches, one that cycles hides within the error.
        growing = (roots.real + np.minimum(errors, 0.3 * abs(roots.imag))) * span > 1
        near = (abs(roots) < 10 * scale) & (abs(roots) > scale / 10)
        fastest = abs(roots[trusted & growing & near]).max(initial=fastest)
        scale *= 20
    return fastest


def _roots_near(matrix: Any, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Estimates of eigenvalues, and their errors. SciPy's `eigs` gives none in a crowd of them."""
    size = matrix.shape[0]
    shifted = matrix - shift * scipy.sparse.eye_array(size)
    try:
        solve = scipy.sparse.linalg.splu(shifted.tocsc()).solve
    except RuntimeError:  # the shift is an eigenvalue
        return np.array([shift]), np.zeros(1)
    # Arnoldi's method, on the inverse.
    basis, projection = np.zeros((_SEARCHED + 1, size)), np.zeros((_SEARCHED + 1, _SEARCHED))
    basis[0] = np.random.default_rng(0).choice([-1, 1], size) / np.sqrt(size)
    for k in range(_SEARCHED):
        vector = solve(basis[k])
        for _ in range(2):
            shares = basis[: k + 1] @ vector
            projection[: k + 1, k] += shares
            vector -= shares @ basis[: k + 1]
        rest = projection[k + 1, k] = np.linalg.norm(vector)
        if not rest > 1e-12 * abs(projection).max():
            break
        basis[k + 1] = vector / rest
    values, vectors = np.linalg.eig(np.nan_to_num(projection[: k + 1, : k + 1]))
    with np.errstate(all="ignore"):
        return shift + 1 / values, rest * abs(vectors[-1]) / abs(values) ** 2
