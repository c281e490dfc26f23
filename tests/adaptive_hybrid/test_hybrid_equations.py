"""The kernel against `equations.py`, under every option, and that page against the twin."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from twins import adaptive_hybrid as twin

import metaweb_utils as mw
from metaweb_utils import adaptive_hybrid as hybrid
from metaweb_utils.adaptive_hybrid import Params, accelerator, simulation
from metaweb_utils.adaptive_hybrid.community import draw_community
from metaweb_utils.adaptive_hybrid.equations import equations
from metaweb_utils.adaptive_hybrid.simulation import parameters
from metaweb_utils.kernels.rosenbrock import STAGES
from metaweb_utils.kernels.solver import FIRST_STEP, new_queue, new_solver
from metaweb_utils.model.variants import OVERRIDES
from metaweb_utils.sweep.seeds import replicate_rng

VARIED = {"efficiency": (0.2, 0.8), "handling_time": (0.2, 1.5)}
PLANTS = {"plant_gain": "own_efforts"}
MEADOW = mw.FoodWeb([[0, 1, 1, 0, 0], [0] * 5, [0] * 5, [0, 1, 1, 0, 1], [0] * 5])
OPTIONS = [
    {},
    {"adaptation_rate": 0},
    {"n_species": 8, "connectance": 0.9, "mutualism": 0.25, "handling_time": 2},
    {"efficiency": 0},
    VARIED,
    {"type_belongs_to": "link", "plant_gain": "own_rate", "start_efforts": "random"},
    {"connectance": 0.4, "competition": "symmetric", "link_count": "with_competition"},
    {"growth_rate": (-0.2, 2), "interaction_rate": 1.5, "competition_strength": (0.2, 0.9)},
    {"adaptation_rate": 0, "mutualist_adaptation_rate": 5},
    {"antagonist_adaptation_rate": 0},
    {"web": MEADOW, "mutualists": ["species 4"]},
    PLANTS,
    PLANTS | {"adaptation_rate": 0},
    PLANTS | {"adaptation_rate": 0, "plant_adaptation_rate": 4, "start_efforts": "random"},
    PLANTS | VARIED | {"web": MEADOW, "mutualism": 1},
    PLANTS | {"type_belongs_to": "link"},
]


def start_of(community):
    return np.append(community.start_abundance, np.nan_to_num(community.start_log_effort, neginf=0))


def with_scipy(params, community):
    p = SimpleNamespace(**parameters(params, community))
    span, start = (0, params.duration), start_of(community)
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15}
    return solve_ivp(lambda _, x: equations(x, p), span, start, **options).y[:, -1]


def test_every_option_is_tried():
    not_in_the_equations = {"duration", "end_time", "threshold", "extinction", "tolerance"}
    assert set().union(*OPTIONS) == set(Params.model_fields) - not_in_the_equations - {*OVERRIDES}


@pytest.mark.parametrize("changes", OPTIONS, ids=str)
def test_the_kernel_follows_the_equations(changes):
    params = Params(duration=20, tolerance=1e-11, extinction="count_at_end", **changes)
    community = draw_community(params, replicate_rng(1))
    end = hybrid.simulate(params, 1, times=[20]).isel(time=0)
    abundance, logs = np.split(with_scipy(params, community), [params.n_species])
    np.testing.assert_allclose(end.abundance, abundance, rtol=1e-8, atol=1e-13)
    effort = np.append(end.effort, end.get("plant_effort", []))
    linked = np.isfinite(community.start_log_effort)
    np.testing.assert_allclose(effort, linked * np.exp(logs), rtol=1e-8)


@pytest.mark.parametrize("changes", OPTIONS[:8], ids=str)
def test_the_equations_are_the_twins(changes):
    params = Params(**changes)
    community, n = draw_community(params, replicate_rng(2)), params.n_species
    x = start_of(community) + np.random.default_rng(0).random(len(start_of(community)))
    kept = np.append(np.ones(n, bool), community.linked)
    rates = equations(x, SimpleNamespace(**parameters(params, community)))
    rates[:n] /= x[:n]
    x[:n] = np.log(x[:n])
    expected = twin.slopes(0, x[kept], community, params, np.ones(n, bool))
    np.testing.assert_allclose(rates[kept], expected, atol=1e-13)
    assert not rates[~kept].any()


def test_plants_shift_effort_up_the_gradient_of_their_own_growth():
    params = Params(n_species=6, connectance=1, mutualism=0.7, **PLANTS, **VARIED)
    community = draw_community(params, replicate_rng(3))
    x, effort = start_of(community), np.exp(community.start_log_effort[9:]).reshape(3, 3)
    u, g, h = community.plant_rate.T, community.efficiency.T, community.handling_time.T

    def gain(effort):
        met = u * effort * x[3:6]
        return (g * met).sum(axis=-1) / (1 + (h * met).sum(axis=-1))

    gradient = gain(effort + 1e-30j * np.eye(3)[:, None]).imag.T / 1e-30
    expected = (effort > 0) * (gradient - (effort * gradient).sum(axis=1, keepdims=True))
    p = parameters(params, community)
    rates = equations(x, SimpleNamespace(**p))
    np.testing.assert_allclose(rates[15:], expected.ravel(), atol=1e-14)
    unhelped = equations(x, SimpleNamespace(**p | {"plant_rate": 0 * u}))
    np.testing.assert_allclose((rates - unhelped)[:3], x[:3] * gain(effort))


def with_fixed_steps(params, community, length):
    stacked = community._make(field[None] for field in community)
    samples = np.empty((1, 1, params.n_species))
    batch = simulation._new_batch([params], stacked, np.ones(1), samples)
    solver, queue = new_solver(batch.start.shape[1], 1e9, 0, STAGES), new_queue(1)
    while not accelerator.run(batch, solver, queue, 1):
        solver.proposal[:] = length
    return np.exp(samples[0, 0])


@pytest.mark.parametrize("adaptation_rate", [0, 5])
@pytest.mark.parametrize("plants", [{}, PLANTS], ids=str)
@pytest.mark.parametrize("links", [VARIED, {"efficiency": 0.5, "handling_time": 0.8}], ids=str)
def test_the_method_has_order_five(links, plants, adaptation_rate):
    """The order is lost if any term of the Jacobian is wrong."""
    changes = links | plants | {"adaptation_rate": adaptation_rate, "duration": 4 + FIRST_STEP}
    params = Params(n_species=8, connectance=0.8, **changes)
    community = draw_community(params, replicate_rng(1))
    exact = with_scipy(params, community)[:8]
    errors = [abs(with_fixed_steps(params, community, h) - exact).max() for h in (0.4, 0.2, 0.1)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 5, atol=0.5)
