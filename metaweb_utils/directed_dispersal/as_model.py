"""The two patches as a `Model`."""

import functools
import inspect

from metaweb_utils.directed_dispersal.equations import equations, movement
from metaweb_utils.directed_dispersal.params import CONSUMERS, SPECIES, Params
from metaweb_utils.model.model import Model
from metaweb_utils.model.values import per_patch
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.sweep.seeds import Seed, replicate_rng

# The fields of Params that are parameters of the Model.
FIELDS = (
    "mortality",
    "fitness_exponent",
    *(f"{who}_{x}" for who in CONSUMERS for x in ("encounter_rate", "handling_time", "mobility")),
)


def model(params: Params, seed: Seed = 0, replicate: int = 0) -> Model:
    """The resource and the two consumers, as a Model of `equations.py` or of your own.

    `carrying_capacity` is given per patch, and the other parameters have their names in `Params`.
    Run it with `model.simulate(start(params), params.duration)`. This paper draws nothing, so
    `seed` and `replicate` change nothing here.
    """
    replicate_rng(seed, replicate)
    if cost := params.moving_cost:
        params = params.replace(moving_cost=0.0, survival=lambda here, there, p: 1 - cost)
    for name in ("mutant_encounter_rate", "mutant_handling_time"):
        if getattr(params, name) is not None:
            raise ValueError(
                f"the Model has no mutant, so it cannot express {name}. Leave that out, or use "
                "mutant_fitness"
            )
    return free_model(params)


def free_model(params: Params) -> Model:
    """The same, leaving out the cost of moving and the mutants."""
    values = {name: getattr(params, name) for name in FIELDS}
    modes = params.mode, params.inferior_mode or params.mode
    if params.movement is not None:
        wanted = inspect.signature(params.movement).parameters.get("modes")
        if wanted and wanted.default is wanted.empty:
            params = params.replace(movement=functools.partial(params.movement, modes=modes))
    return params.build_model(
        equations,
        SPECIES,
        {"carrying_capacity": per_patch(params.carrying_capacities), **values},
        landscape=Landscape.chain(2),
        movement=functools.partial(movement, modes=modes),
        threshold=params.extinction_threshold,
    )
