"""Rodas5P (Steinebach 2023): an L-stable Rosenbrock 5(4) pair for stiff systems.

Stage s solves (I / (gamma h) - J) k_s = f(y + sum_j a_sj k_j) + sum_j c_sj k_j / h. The last
stage is both the final correction and the error estimate. Each model solves those linear
equations by its own structure. `tracing.fused_steps` has the same step for a small system.
"""

from typing import Any

import numpy as np

from metaweb_utils.kernels.compile import higher_order, inlined
from metaweb_utils.kernels.lane_math import maximum
from metaweb_utils.kernels.lanes import as_lanes, splat
from metaweb_utils.kernels.solver import Solver, along_step, conclude, step_length

STAGES = 8
ERROR = STAGES - 1  # after a step, this stage holds its error
LENGTH = STAGES + 1  # the stage in which a fused step is given its length
GAMMA = 0.21193756319429014

# The weights that each stage gives to the stages before it. A tuple's length is known when
# compiling, so the sums unroll.
# fmt: off
A2 = (3.0,)
A3 = (2.849394379747939, 0.45842242204463923)
A4 = (-6.954028509809101, 2.489845061869568, -10.358996098473584)
A5 = (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641)
A6 = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
       0.030198172008377946)
C2 = (-14.155112264123755,)
C3 = (-17.97296035885952, -2.859693295451294)
C4 = (147.12150275711716, -1.41221402718213, 71.68940251302358)
C5 = (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306)
C6 = (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
       -0.6610691825249471)
C7 = (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
       -19.097331116725623, -28.087943162872662)
C8 = (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
       -40.06618937091002, -54.66780262877968, -9.48861652309627)
A7, A8 = (*A6, 1.0), (*A6, 1.0, 1.0)
WEIGHTS = (A2, C2), (A3, C3), (A4, C4), (A5, C5), (A6, C6), (A7, C7), (A8, C8)
_DENSE = np.array([
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
])
# fmt: on


@inlined
def invert(matrix: Any, shift: Any) -> None:
    """Replace J by the inverse of shift * I - J.

    Lanes cannot pivot apart. A poor pivot spoils the error estimate, and the shorter step that
    follows makes the diagonal dominant.
    """
    n = len(matrix)
    for i in range(n):
        for j in range(n):
            matrix[i, j] = -matrix[i, j]
        matrix[i, i] += shift
    for pivot in range(n):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = splat(1.0)
        for j in range(n):
            matrix[pivot, j] *= scale
        for i in range(n):
            if i != pivot:
                factor = matrix[i, pivot]
                matrix[i, pivot] = splat(0.0)
                for j in range(n):
                    matrix[i, j] -= factor * matrix[pivot, j]


@inlined
def bends(solver: Solver, i: int) -> tuple[Any, Any, Any]:
    """How variable i left the straight line in the step just taken: see `dormand_prince.bends`."""
    k = as_lanes(solver.stages)
    a = b = c = splat(0.0)
    for j in range(STAGES):
        a += _DENSE[0, j] * k[j, i]
        b += _DENSE[1, j] * k[j, i]
        c += _DENSE[2, j] * k[j, i]
    return a, b, c


@inlined
def interpolate(solver: Solver, i: int, fraction: Any) -> Any:
    """Variable i, as `Lanes`, at a fraction of the step just taken. Good to fourth order."""
    return along_step(solver, i, bends(solver, i), fraction)


@higher_order
def step(
    add_rates: Any, factor: Any, solve: Any, model: Any, solver: Solver, lanes_are_patches: bool
) -> None:
    """Attempt one step in every lane. Lanes that are patches share one step size.

    `add_rates(model, point, total)` adds the rates of change at a point to `total`.
    `factor(model, shift)` prepares shift * I - J, at the point of the last call to that.
    `solve(model, vector)` multiplies a vector by that matrix's inverse, in place.
    """
    y, point, k = as_lanes(solver.y), as_lanes(solver.trial), as_lanes(solver.stages)
    length = step_length(solver)
    rate = 1 / maximum(length, 1e-100)  # a waiting lane has length 0
    for stage in range(STAGES):  # one call of each function, since a model may inline them
        _prepare_stage(stage, y, k, rate, point)
        add_rates(model, point, k[stage])
        if stage == 0:
            factor(model, rate * (1 / GAMMA))
        solve(model, k[stage])
    for i in range(len(point)):
        point[i] += k[STAGES - 1, i]
    conclude(solver, length, k[STAGES - 1], 5, lanes_are_patches)


@inlined
def _prepare_stage(stage: int, y: Any, k: Any, rate: Any, point: Any) -> None:
    """Set the stage's point, and put in k[stage] what it carries over from earlier stages."""
    if stage == 0:
        for i in range(len(y)):
            point[i], k[0, i] = y[i], splat(0.0)
    elif stage == 1:
        _combine(y, A2, C2, k, rate, point)
    elif stage == 2:
        _combine(y, A3, C3, k, rate, point)
    elif stage == 3:
        _combine(y, A4, C4, k, rate, point)
    elif stage == 4:
        _combine(y, A5, C5, k, rate, point)
    elif stage == 5:
        _combine(y, A6, C6, k, rate, point)
    elif stage == 6:  # the last two points each add the last stage to the point before
        _combine(point, (1.0,), C7, k, rate, point)
    else:
        _combine(point, (1.0,), C8, k, rate, point)


@inlined
def _combine(base: Any, a: Any, c: Any, k: Any, rate: Any, point: Any) -> None:
    """`c` weighs all earlier stages, and `a` the last few."""
    stage, first = len(c), len(c) - len(a)
    for i in range(len(point)):
        ahead, carried = a[0] * k[first, i], c[0] * k[0, i]
        for j in range(1, len(a)):
            ahead += a[j] * k[first + j, i]
        for j in range(1, stage):
            carried += c[j] * k[j, i]
        point[i] = base[i] + ahead
        k[stage, i] = rate * carried
