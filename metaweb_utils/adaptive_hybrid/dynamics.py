"""Hand communities to the kernel, and take their samples back.

The kernel is only an accelerator. Equations that it was not written for run on the engine.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from metaweb_utils.adaptive_hybrid import equations, on_engine
from metaweb_utils.adaptive_hybrid.community import HybridCommunity
from metaweb_utils.adaptive_hybrid.kernel import runs as kernel
from metaweb_utils.adaptive_hybrid.kernel.foragers import GuildRates
from metaweb_utils.adaptive_hybrid.kernel.slopes import Rates, new_system
from metaweb_utils.adaptive_hybrid.params import Params
from metaweb_utils.kernels.rosenbrock import STAGES
from metaweb_utils.kernels.solver import STATUS_NAMES, new_queue, new_solver
from metaweb_utils.model.variants import still_says
from metaweb_utils.sweep.measures import check_interrupt, off_turn

# The `code_digest` of the `equations.py` that the kernel computes. Renew it only with the kernel.
KERNEL_EQUATIONS = "eaf8c29452411666"
# The work in one kernel call: about a fifth of a second.
_WORK_PER_CALL = 200_000_000


class Shape(NamedTuple):
    """What decides the size of the kernel's tables."""

    n_consumers: int
    n_plants: int
    varied: bool  # whether h / g may differ between links
    plant_efforts: bool
    n_variables: int  # the efforts are among them only if they adapt
    tolerance: float


def is_accelerated(params: Params) -> bool:
    """Whether the kernel computes these equations."""
    return not params.variant and still_says(equations, KERNEL_EQUATIONS)


def batch_key(params: Params) -> Hashable:
    """Runs can share a batch if this is the same for them."""
    return shape_of(params) if is_accelerated(params) else on_engine.model_key(params)


def shape_of(params: Params) -> Shape:
    g, h = params.efficiency, params.handling_time
    return Shape(
        params.n_consumers,
        params.n_plants,
        varied=isinstance(g, tuple) or isinstance(h, tuple) or g < 1e-6,
        plant_efforts=params.plant_gain == "own_efforts",
        n_variables=params.n_species + any(params.guild_adaptation_rates) * params._n_efforts,
        tolerance=params.tolerance,
    )


def run_bytes(params: Params) -> float:
    """Roughly the memory of one run in a lane: its tables, the solver's stages and its samples."""
    if not is_accelerated(params):
        on_engine.check_size(params)  # a sweep asks this of every grid point, before its first run
    return 8 * (45 * params._n_efforts + 5 * params.n_plants**2 + 400 * params.n_species)


def integrate(
    params: Sequence[Params],
    communities: Sequence[HybridCommunity],
    rngs: Sequence[np.random.Generator],
    fractions: np.ndarray,
    efforts: bool,
) -> tuple[np.ndarray, list[str]]:
    """The logarithm of the state (run, sample, variable), and each run's status.

    Samples are taken at `fractions` of the duration. They hold the abundances, and then the tables
    of efforts if `efforts` is true and the efforts adapt. A failed run's samples are NaN.
    """
    if not is_accelerated(params[0]):
        width = None if efforts else params[0].n_species
        return on_engine.integrate(params, communities, rngs, fractions, width)
    shape = shape_of(params[0])
    n_plants, n_species = shape.n_plants, params[0].n_species
    samples = np.empty((len(params), len(fractions), shape.n_variables if efforts else n_species))
    jobs = _jobs(params, communities, fractions, samples)
    model, queue = kernel.new_batch(jobs, new_system(*shape[:4])), new_queue(len(params))
    solver = new_solver(shape.n_variables, shape.tolerance, shape.tolerance, STAGES)
    steps = 1 + _WORK_PER_CALL // (n_plants * n_species * (100 + n_plants))
    with off_turn():
        while not kernel.run(model, solver, queue, steps):
            check_interrupt()
    samples[queue.status > 0] = np.nan
    return samples, [STATUS_NAMES[status] for status in queue.status]


def _jobs(
    params: Sequence[Params],
    communities: Sequence[HybridCommunity],
    fractions: np.ndarray,
    samples: np.ndarray,
) -> kernel.Jobs:
    def flat(tables: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(tables.reshape(len(params), -1))

    def guild(rate: np.ndarray, adaptation: np.ndarray, axes: tuple[int, ...]) -> GuildRates:
        benefit, handling = (flat((per_link * rate).transpose(axes)) for per_link in (g, h))
        ratio = np.zeros((len(params), 1)) if shape.varied else h[:, 0, :1] / g[:, 0, :1]
        return GuildRates(benefit, handling, ratio, adaptation)

    shape = shape_of(params[0])
    stacked = HybridCommunity._make(np.array(field) for field in zip(*communities, strict=True))
    g, h = stacked.efficiency, stacked.handling_time
    rate, plant_rate = stacked.linked * stacked.interaction_rate, stacked.plant_rate
    consumers = plants = guild(rate, stacked.adaptation_rate, (0, 1, 2))
    if shape.plant_efforts:
        adaptation = np.array([p.guild_adaptation_rates[2:] * shape.n_plants for p in params])
        plants = guild(stacked.mutualistic * plant_rate, adaptation, (0, 2, 1))
    effect = np.where(stacked.mutualistic, 0.0 if shape.plant_efforts else g * plant_rate, -rate)

    threshold = np.array([p.threshold for p in params], float)
    removes = np.array([p.extinction == "remove" for p in params])
    present = stacked.start_abundance >= (removes * threshold)[:, None]
    with np.errstate(divide="ignore"):
        start = np.hstack([np.log(present * stacked.start_abundance), stacked.start_log_effort])
    return kernel.Jobs(
        Rates(stacked.growth_rate, flat(stacked.competition), flat(effect)),
        consumers,
        plants,
        start=np.maximum(start, kernel.ABSENT),
        end_time=np.array([p.end_time for p in params], float),
        floor=np.where(removes, np.log(threshold), kernel.ABSENT),
        fractions=fractions,
        samples=samples,
    )
