"""The equations of a bioenergetic food web that is shared by several patches.

The lanes are patches. Each species fills as many consecutive rows as its patches need, and links
join rows, so the local equations never ask which patch they are in. One more row, the last,
integrates the rate of jumps.
"""

from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels.compile import routine
from metaweb_utils.kernels.lanes import WIDTH, as_lanes, splat


class Model(NamedTuple):
    """Link lists and rates. Row i's prey are `prey[first_prey[i] : first_prey[i + 1]]`."""

    first_prey: np.ndarray
    prey: np.ndarray
    first_predator: np.ndarray
    predators: np.ndarray
    attack: np.ndarray  # a f, of each row
    metabolism: np.ndarray  # mu
    resource: np.ndarray  # R for basal species, otherwise 0
    handling_time: float
    efficiency: float
    respiration: float
    competition: float
    pressure: np.ndarray  # scratch: the mortality that each row inflicts on its prey
    jump_rate: np.ndarray  # (rows, lanes): exact jumps per unit of biomass and time
    # Deterministic migration, as a sparse matrix from one species' patches to its rows.
    first_flow: np.ndarray
    flow_source: np.ndarray
    flow_rate: np.ndarray


@routine
def growth(model: Model, biomass: Any, slope: Any) -> None:
    """dB/dt of every population, and the rate of jumps out of each lane."""
    rows = len(biomass) - 1
    pressure, jump_rate = as_lanes(model.pressure), as_lanes(model.jump_rate)
    jumps = splat(0.0)
    for i in range(rows):
        food = splat(model.resource[i])
        for link in range(model.first_prey[i], model.first_prey[i + 1]):
            food += biomass[model.prey[link]]
        search = model.attack[i] / (1 + model.handling_time * model.attack[i] * food)
        activity = model.metabolism[i] * biomass[i]
        upkeep = model.respiration + model.competition * biomass[i]
        pressure[i] = activity * search
        slope[i] = activity * (model.efficiency * food * search - upkeep)
        jumps += jump_rate[i] * biomass[i]
    for i in range(rows):
        mortality = splat(0.0)
        for link in range(model.first_predator[i], model.first_predator[i + 1]):
            mortality += pressure[model.predators[link]]
        slope[i] -= mortality * biomass[i]
    slope[rows] = jumps

    if len(model.flow_source):
        flow_rate, span = as_lanes(model.flow_rate), len(model.first_flow) - 1
        for part in range(span):
            for first in range(0, rows, span):
                flow = splat(0.0)
                for link in range(model.first_flow[part], model.first_flow[part + 1]):
                    patch = model.flow_source[link]
                    flow += flow_rate[link] * biomass[first + patch // WIDTH][patch % WIDTH]
                slope[first + part] += flow
