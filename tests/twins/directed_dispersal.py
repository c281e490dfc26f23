"""The two-patch model, written as the equations read and solved by SciPy.

The state is R_1, R_2, C_S1, C_S2, C_I1, C_I2.
"""

import numpy as np
from scipy.integrate import solve_ivp


def traits(p):
    return [
        (p.superior_encounter_rate, p.superior_handling_time, p.superior_mobility, p.mode),
        (
            p.inferior_encounter_rate,
            p.inferior_handling_time,
            p.inferior_mobility,
            p.inferior_mode or p.mode,
        ),
    ]


def tendency(mode, h, here, there, exponent):
    if mode == "random":
        return 1.0
    if mode == "growth":
        return 1 - h * here
    return (h * (there - here)) ** exponent if there > here else 0.0


def derivative(state, p, eaters=(0, 1)):
    R, k = state[:2], p.carrying_capacities
    change = [R[j] * (1 - R[j] / k[j]) for j in (0, 1)]
    for n, (e, h, d, mode) in enumerate(traits(p)):
        C = state[2 + 2 * n : 4 + 2 * n]
        f = [e * r / (1 + e * h * r) for r in R]
        out = [d * tendency(mode, h, f[j], f[1 - j], p.fitness_exponent) * C[j] for j in (0, 1)]
        for j in (0, 1):
            change[j] -= f[j] * C[j] if n in eaters else 0
            change.append((f[j] - p.mortality) * C[j] - out[j] + (1 - p.moving_cost) * out[1 - j])
    return np.array(change)


def solve(p, start, times, eaters=(0, 1)):
    def rates(_, state):
        return derivative(state.tolist(), p, eaters)

    return solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-10, atol=1e-30).y.T


def settled(p):
    first = [0.1 * (p.resident != "inferior")] * 2 + [0.1 * (p.resident != "superior")] * 2
    start = np.array([k / 2 for k in p.carrying_capacities] + first)
    return solve(p, start, [p.settling_time])[-1] if p.settling_time else start


def invade(p, times):
    """The six densities at `times` after the invasion."""
    state = settled(p)
    return solve(p, np.where(state == 0, p.inoculum, state), times)


def invader_log_density(p, times):
    """The logarithm of an inferior that eats nothing, and the resources that it meets."""
    state = settled(p)
    state[4:] = 1.0
    states = solve(p, state, times, eaters=(0,))
    return np.log(states[:, 4:].sum(axis=1)), states[:, :2]
