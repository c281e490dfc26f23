"""One replicate's web and starting biomass, and the `Model` that they make."""

from typing import NamedTuple

import numpy as np

from metaweb_utils.model.model import Model
from metaweb_utils.model.values import per_patch
from metaweb_utils.networks.foodweb import FoodWeb, niche_web
from metaweb_utils.stochastic_migration import equations
from metaweb_utils.stochastic_migration.params import Params
from metaweb_utils.sweep.seeds import Seed, replicate_rng, stream

_SHARED = ("attack_rate", "handling_time", "efficiency", "respiration", "competition")


class Community(NamedTuple):
    """The web that all patches share."""

    web: FoodWeb
    eats: np.ndarray  # the links that the equations use: the web's, less cannibalism
    niche: np.ndarray  # n, which sets body mass


def draw_community(params: Params, rng: np.random.Generator) -> Community:
    """A niche web, or the user's own."""
    if (web := params.web) is None:
        conditions = params.connectance, params.connectance_tolerance, params.n_basal
        web, niche = niche_web(params.n_species, *conditions, stream(rng, "web"))
    else:  # log body mass or trophic level stands in for n, scaled to run from 0 to 1
        masses = web.body_masses
        size = np.log(masses) if masses is not None and (masses > 0).all() else web.trophic_levels
        niche = (size - size.min()) / (np.ptp(size) or 1)
    return Community(web, web.eats & ~np.eye(web.n_species, dtype=bool), niche)


def start(params: Params, seed: Seed = 0, replicate: int = 0) -> np.ndarray:
    """That replicate's first biomass, by species and patch."""
    # Patches come first, so that a patch's start does not depend on how many follow it.
    draws = stream(replicate_rng(seed, replicate), "start")
    size, presence = draws.random((params.n_patches, 2, params.n_species)).transpose(1, 2, 0)
    return np.ascontiguousarray((1e-7 + 0.1 * size) * (presence < params.initial_occupancy))


def model(params: Params, seed: Seed = 0, replicate: int = 0) -> Model:
    """The web that a sweep draws for this replicate, as a Model of `equations.py` or yours.

    Run it with `model.simulate(start(params, seed, replicate), params.duration)`.
    """
    whole = model_of(params, draw_community(params, replicate_rng(seed, replicate)))
    if params.migration == "none":
        return whole.replace(movement=None, survival=None, migrant=None)
    return whole


def model_of(params: Params, community: Community, kind: type[Model] = Model) -> Model:
    """Isolated patches keep their movement rule here, so that they need no code of their own."""
    can_jump = params.migrant_biomass > params.extinction_threshold
    jumping = can_jump and params.migration != "deterministic"
    parameters = {name: getattr(params, name) for name in _SHARED} | {
        "resource": per_patch(params.resources) if params.patch_resources else params.resource,
        "response_exponent": params.response_exponent,
        "metabolism": 10 ** (-params.allometry * community.niche),  # μ, the pace of life
        "migration_rate": params.migration_rate,
        "mobility": 10 ** (params.migration_allometry * community.niche),  # a multiple of d
    }
    return params.build_model(
        equations.growth,
        community.web,
        parameters,
        kind,
        landscape=params.patches,
        movement=equations.migration,
        threshold=params.extinction_threshold,
        threshold_interval=params.threshold_interval,
        migrant=params.migrant_biomass if jumping else None,
        jump_scheme=params.jump_scheme,
    )
