"""Two patches: growth mode, environment 3, an 8 x 8 grid of mobilities, to t = 20,000.

Every solver runs the whole time: our early stop is left out. LSODA's tolerance is 1e-6, and
heyoka's is 1e-4, at which its error is nearest to that of our default. Against each peer, we then
tighten our own tolerance until our error is no larger than that peer's. The peers integrate ln R
and the plain consumer densities, which was the fastest of three forms that we tried in heyoka.
"""

from functools import partial

import heyoka
import numba
import numpy as np
from numbalsoda import lsoda, lsoda_sig
from scipy.integrate import odeint
from timing import Row, in_turns

import metaweb_utils as mw
from metaweb_utils import directed_dispersal as dispersal
from metaweb_utils.directed_dispersal.equations import equations
from metaweb_utils.directed_dispersal.simulation import batches

WORK = "Two patches: growth mode, environment 3, 8 x 8 mobilities, t = 20000"
END, TOLERANCE = 20_000.0, 1e-6
LADDER = TOLERANCE * 10 ** -np.arange(0, 2, 0.1)
AXIS = np.logspace(-3, 2, 8)
# Sorted by stiffness, so that the members of a heyoka batch take like steps.
GRID = np.array(sorted(((d_s, d_i) for d_s in AXIS for d_i in AXIS), key=max))
START = np.array([np.log(0.7), np.log(0.35), 0.1, 0.1, 0.1, 0.1])
PARAMS = dispersal.Params(mode="growth", carrying_capacities=(1.4, 0.7))


def slopes(r1, r2, s1, s2, i1, i2, d_s, d_i):
    """For numbers and for heyoka's expressions alike."""
    search_s1, search_s2 = 1 / (1 + 3 * r1), 1 / (1 + 3 * r2)
    search_i1, search_i2 = 1 / (1 + 2.16 * r1), 1 / (1 + 2.16 * r2)
    s1_free, s2_free = s1 * search_s1, s2 * search_s2
    i1_free, i2_free = i1 * search_i1, i2 * search_i2
    flow_s, flow_i = d_s * (s2_free - s1_free), d_i * (i2_free - i1_free)
    return (
        1 - r1 / 1.4 - s1_free - 0.8 * i1_free,
        1 - r2 / 0.7 - s2_free - 0.8 * i2_free,
        r1 * s1_free - 0.1 * s1 + flow_s,
        r2 * s2_free - 0.1 * s2 - flow_s,
        0.8 * r1 * i1_free - 0.1 * i1 + flow_i,
        0.8 * r2 * i2_free - 0.1 * i2 - flow_i,
    )


compiled_slopes = numba.njit(slopes, fastmath=True)


@numba.njit
def derivative(y, time, d):
    return compiled_slopes(np.exp(y[0]), np.exp(y[1]), y[2], y[3], y[4], y[5], d[0], d[1])


@numba.cfunc(lsoda_sig)
def c_derivative(time, y, dy, d):
    for i, slope in enumerate(derivative(y, time, d)):
        dy[i] = slope


def ours(grid, tolerance=TOLERANCE):
    """The two resources and the two consumers' totals at the end."""
    both = PARAMS.replace(resident="both", tolerance=tolerance)
    cells = [both.replace(superior_mobility=d_s, inferior_mobility=d_i) for d_s, d_i in grid]
    ends = np.empty((len(cells), 4))
    for batch in batches(cells):
        batch.begin(END)
        batch.run(END)
        ends[batch.places] = np.exp(batch.states[:, [0, 1, 2, 4]])
    return ends


def densities(ends):
    ends = np.array(ends)
    return np.column_stack([np.exp(ends[:, :2]), ends[:, 2:4].sum(1), ends[:, 4:].sum(1)])


def heyoka_peer():
    width = heyoka.recommended_simd_size()
    y = heyoka.make_vars("x1", "x2", "s1", "s2", "i1", "i2")
    rates = slopes(heyoka.exp(y[0]), heyoka.exp(y[1]), *y[2:], heyoka.par[0], heyoka.par[1])
    starts = np.repeat(START[:, None], width, axis=1)
    solver = heyoka.taylor_adaptive_batch(
        list(zip(y, rates, strict=True)), starts, tol=1e-4, fast_math=True
    )

    def run(grid):
        ends = []
        for batch in grid.reshape(-1, width, 2):
            solver.set_time(0.0)
            solver.state[:], solver.pars[:] = starts, batch.T
            solver.propagate_until(END)
            ends.extend(solver.state.T.copy())
        return densities(ends)

    return run


def numbalsoda_peer(grid):
    times, options = np.array([0, END]), {"rtol": TOLERANCE, "atol": 1e-9, "mxstep": 10**8}
    return densities([lsoda(c_derivative.address, START, times, d, **options)[0][-1] for d in grid])


def scipy_peer(grid):
    options = {"rtol": TOLERANCE, "atol": 1e-9, "mxstep": 10**8}
    return densities([odeint(derivative, START, [0, END], (d,), **options)[-1] for d in grid])


def error(found, truth):
    return np.median(abs(found - truth).max(axis=1))


def crowded(x, p):
    return equations(x, p) - p.crowding * np.array([0, 1, 1]) * x**2


def on_changed_equations():
    """A map on a user's equations, beside the same map on the paper's."""
    over = {"superior_mobility": AXIS, "inferior_mobility": AXIS}
    changed = PARAMS.replace(equations=crowded, parameters={"crowding": 1e-6})
    maps = [
        partial(mw.sweep, dispersal.competition, p, over=over, workers=1) for p in (changed, PARAMS)
    ]
    (our_time, found), (seconds, expected) = in_turns(*maps, seconds=10)
    same = (found.outcome == expected.outcome).sum().item()
    work = "Two patches on changed equations: 8 x 8 mobilities, until the outcome is clear"
    agreement = f"with a very weak extra term, {same} of {len(GRID)} outcomes are the same"
    return Row(work, "the paper's equations", our_time / len(GRID), seconds / len(GRID), agreement)


def compare():
    truth, rows = ours(GRID, 1e-10), []
    peers = [
        ("heyoka (batch mode)", heyoka_peer(), 1),
        ("numbalsoda", numbalsoda_peer, 1),
        ("SciPy LSODA (five of the cells)", scipy_peer, 13),
    ]
    for peer, run, stride in peers:
        cells, exact = GRID[::stride], truth[::stride]
        peer_error = error(run(cells), exact)
        for tolerance in LADDER:
            if (our_error := error(ours(cells, tolerance), exact)) <= peer_error:
                break
        if not our_error <= peer_error < 0.05:
            raise AssertionError(f"{peer} is off by {peer_error:.2g}, and we by {our_error:.2g}")
        timed = in_turns(partial(ours, GRID, tolerance), partial(run, cells), seconds=20)
        (our_time, _), (seconds, _) = timed
        agreement = (
            f"median error in the end densities: ours {our_error:.1e} at tolerance "
            f"{tolerance:.1e}, peer {peer_error:.1e}"
        )
        rows.append(Row(WORK, peer, our_time / len(GRID), seconds / len(cells), agreement))
    return [*rows, on_changed_equations()]
