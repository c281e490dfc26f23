"""A whole step of a small system, as a single record, so that it stays in registers.

The methods are those of `dormand_prince` and `rosenbrock`, done on symbols. `rates` gives the rate
of each variable, and then one more value. A step reads the solver's stages, with the step's
length at the start of stage LENGTH. It gives the new stages, that value, and the trial state.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from metaweb_utils.kernels import dormand_prince, rosenbrock
from metaweb_utils.kernels.rosenbrock import LENGTH
from metaweb_utils.kernels.tracing.derivative import differentiate
from metaweb_utils.kernels.tracing.graph import ONE, ZERO, Graph, Record, Term


class _Step:
    def __init__(self, rates: Record, state: int, stages: int) -> None:
        self.graph, self._rates, self._state = Graph(), rates, state
        self.size = len(rates.outputs) - 1
        self.y = self.terms([self.graph.input(state, i) for i in range(self.size)])
        self.length = Term(self.graph, self.graph.input(stages, LENGTH * self.size))

    def terms(self, numbers: Sequence[int]) -> np.ndarray:
        return np.array([Term(self.graph, number) for number in numbers], object)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        def given(kind: int, index: int) -> int:
            return point[index].number if kind == self._state else self.graph.input(kind, index)

        *slopes, self._extra = self.graph.load(self._rates, given)
        return self.terms(slopes)

    def column(self, j: int) -> np.ndarray:
        """Of the Jacobian."""
        seed = {(self._state, j): ONE}
        found = differentiate(self.graph, self._rates, lambda *name: seed.get(name, ZERO))[1]
        column = self.terms(found[: self.size])
        if any(node[0] in ("pow", "sqrt", "log") for node in self._rates.nodes):
            # A root of an absent population has an infinite slope, and no effect.
            column[:] = [x.apply("where", x.apply("lt", abs(x), math.inf), x, 0) for x in column]
        return column

    def record(self, stages: np.ndarray, trial: np.ndarray) -> Record:
        """In the order in which it was made, so that the variables of a stage go side by side."""
        outputs = [*(term.number for term in stages.flat), self._extra, *(x.number for x in trial)]
        return self.graph.record(outputs, depth_first=False)


def explicit(rates: Record, state: int, stages: int) -> Record:
    """Dormand-Prince, from the slope in stage 0. The new stages begin at 1."""
    step = _Step(rates, state, stages)
    k, trial = np.empty((7, step.size), object), step.y.copy()
    k[0] = step.terms([step.graph.input(stages, i) for i in range(step.size)])
    for stage in range(1, 7):
        dormand_prince.stage_point.py_func(stage, step.y, k, step.length, trial)
        k[stage] = step.slopes(trial)
    dormand_prince.local_error.py_func(k, step.length)
    return step.record(k[1:], trial)


def implicit(rates: Record, state: int, stages: int) -> Record:
    """Rodas5P."""
    step = _Step(rates, state, stages)
    y, k = step.y, np.empty((rosenbrock.STAGES, step.size), object)
    rate = 1 / step.length.apply("maximum", step.length, 1e-100)
    matrix = -np.column_stack([step.column(j) for j in range(step.size)])
    matrix[np.diag_indices(step.size)] += rate * (1 / rosenbrock.GAMMA)
    solve = _Elimination(matrix)
    k[0] = solve(step.slopes(y))
    for stage, (a, c) in enumerate(rosenbrock.WEIGHTS, 1):
        point = sum((weight * k[j] for j, weight in enumerate(a)), y)
        k[stage] = solve(step.slopes(point) + np.dot(c, k[:stage]) * rate)
    return step.record(k, point + k[-1])


class _Elimination:
    """Gaussian elimination, in the order that fills fewest zeros. Zeros cost nothing."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix, self._order = matrix, []
        left = list(range(len(matrix)))
        while left:
            filled = np.array([[matrix[i, j].number != ZERO for j in left] for i in left])
            pivot = left.pop(int(np.argmin(filled.sum(0) * filled.sum(1))))
            self._order.append(pivot)
            matrix[pivot, pivot] = 1 / matrix[pivot, pivot]
            matrix[pivot, left] *= matrix[pivot, pivot]
            matrix[np.ix_(left, left)] -= np.outer(matrix[left, pivot], matrix[pivot, left])

    def __call__(self, vector: Any) -> np.ndarray:
        matrix, order = self._matrix, self._order
        for place, i in enumerate(order):
            for j in order[:place]:
                vector[i] -= matrix[i, j] * vector[j]
            vector[i] *= matrix[i, i]
        for place, i in reversed(list(enumerate(order))):
            for j in order[:place:-1]:
                vector[i] -= matrix[i, j] * vector[j]
        return vector
