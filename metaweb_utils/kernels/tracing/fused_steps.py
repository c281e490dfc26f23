"""A whole step of a small system, as a single record, so that it stays in registers.

The methods are those of `dormand_prince` and `rosenbrock`, done on symbols. `rates` gives the rate
of each variable, and then one more value. A step reads the solver's stages, with the step's
length at the start of stage LENGTH. It gives the new stages, that value, and the trial state.
"""

import math

import numpy as np

from metaweb_utils.kernels import dormand_prince, rosenbrock
from metaweb_utils.kernels.rosenbrock import LENGTH
from metaweb_utils.kernels.tracing.derivative import differentiate
from metaweb_utils.kernels.tracing.graph import ZERO, Graph, Input, Record, Term

STAGES = Input.THERE  # they take the place of this kind, which a whole system never reads


class _Step:
    def __init__(self, rates: Record) -> None:
        self.graph, self._rates, self.size = Graph(), rates, len(rates.outputs) - 1
        self.y = np.array([self.graph.input(Input.STATE, i) for i in range(self.size)])
        self.length = self.graph.input(STAGES, LENGTH * self.size)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        def given(kind: int, index: int) -> Term:
            return point[index] if kind == Input.STATE else self.graph.input(kind, index)

        *slopes, self._extra = self.graph.load(self._rates, given)
        return np.array(slopes)

    def column(self, j: int) -> list[Term]:
        """Of the Jacobian."""
        column = differentiate(self.graph, self._rates, lambda *x: x == (Input.STATE, j))[1][:-1]
        if self._rates.uses("pow", "sqrt", "log"):
            # A root of an absent population has an infinite slope, and no effect.
            return [(abs(x) < math.inf).select(x, 0) for x in column]
        return column

    def record(self, stages: np.ndarray, trial: np.ndarray) -> Record:
        """In the order in which it was made, so that the variables of a stage go side by side."""
        return self.graph.record([*stages.flat, self._extra, *trial], depth_first=False)


def explicit(rates: Record) -> Record:
    """Dormand-Prince, from the slope in stage 0. The new stages begin at 1."""
    step = _Step(rates)
    k, trial = np.empty((7, step.size), object), step.y.copy()
    k[0] = [step.graph.input(STAGES, i) for i in range(step.size)]
    for stage in range(1, 7):
        dormand_prince.stage_point.py_func(stage, step.y, k, step.length, trial)
        k[stage] = step.slopes(trial)
    dormand_prince.local_error.py_func(k, step.length)
    return step.record(k[1:], trial)


def implicit(rates: Record) -> Record:
    """Rodas5P."""
    step = _Step(rates)
    y, k = step.y, np.empty((rosenbrock.STAGES, step.size), object)
    rate = 1 / step.length.maximum(1e-100)
    matrix = -np.array([step.column(j) for j in range(step.size)]).T.copy()
    matrix[np.diag_indices(step.size)] += rate * (1 / rosenbrock.GAMMA)
    order = _eliminate(matrix)
    k[0] = _solved(matrix, order, step.slopes(y))
    for stage, (a, c) in enumerate(rosenbrock.WEIGHTS, 1):
        point = sum((weight * k[j] for j, weight in enumerate(a)), y)
        k[stage] = _solved(matrix, order, step.slopes(point) + np.dot(c, k[:stage]) * rate)
    return step.record(k, point + k[-1])


def _eliminate(matrix: np.ndarray) -> list[int]:
    """Gaussian elimination in place, and its order, which fills fewest zeros. They cost nothing."""
    order, left = [], list(range(len(matrix)))
    while left:
        filled = np.array([[matrix[i, j].number != ZERO for j in left] for i in left])
        order.append(pivot := left.pop(int(np.argmin(filled.sum(0) * filled.sum(1)))))
        matrix[pivot, pivot] = 1 / matrix[pivot, pivot]
        matrix[pivot, left] *= matrix[pivot, pivot]
        matrix[np.ix_(left, left)] -= np.outer(matrix[left, pivot], matrix[pivot, left])
    return order


def _solved(matrix: np.ndarray, order: list[int], vector: np.ndarray) -> np.ndarray:
    for place, i in enumerate(order):
        for j in order[:place]:
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] *= matrix[i, i]
    for place, i in reversed(list(enumerate(order))):
        for j in order[:place:-1]:
            vector[i] -= matrix[i, j] * vector[j]
    return vector
