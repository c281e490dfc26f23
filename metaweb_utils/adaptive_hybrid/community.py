"""Draw one community: its links, their types, its rates and its starting state."""

from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.adaptive_hybrid.params import Params, ValueOrRange
from metaweb_utils.sweep.seeds import replicate_key, stream

MAX_INTERACTION_RATE = 2.5
MAX_COMPETITION = 0.5


class Community(NamedTuple):
    """Tables are consumer x plant. Lists of species hold the plants first."""

    linked: np.ndarray
    mutualistic: np.ndarray
    growth_rate: np.ndarray  # r
    competition: np.ndarray  # c, plant x plant, with the self-regulation s = 1 on its diagonal
    interaction_rate: np.ndarray  # u
    plant_rate: np.ndarray  # the u at which a plant gains from a mutualist
    efficiency: np.ndarray  # g
    handling_time: np.ndarray  # h
    start_abundance: np.ndarray
    start_effort: np.ndarray


def draw_community(
    params: Params, rng: np.random.Generator, drawn: dict[Any, Any] | None = None
) -> Community:
    """The community of one replicate. A batch keeps in `drawn` what its grid points share.

    At equal sizes the draws are nested: a higher P adds links, a higher p_M turns antagonists into
    mutualists, and all else stays the same.
    """
    drawn = {} if drawn is None else drawn
    choices = params.competition, params.plant_gain, params.efficiency, params.handling_time
    key = (replicate_key(rng), (params.n_consumers, params.n_plants), *choices)
    if key not in drawn:
        drawn[key] = _draw_rates(rng, *key[1:])
    *rates, start_weight = drawn[key]
    web = stream(rng, "web")
    linked = _links(params, web)
    weight = linked * (start_weight if params.start_efforts == "random" else 1.0)
    start_effort = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    return Community._make([linked, _mutualistic(params, linked, web), *rates, start_effort])


def _draw_rates(
    rng: np.random.Generator,
    shape: tuple[int, int],
    competition_kind: str,
    plant_gain: str,
    efficiency: ValueOrRange,
    handling_time: ValueOrRange,
) -> tuple[np.ndarray, ...]:
    """A community's fields from `growth_rate` to `start_abundance`, then weights for efforts."""
    n_species, n_plants = sum(shape), shape[1]
    rates, start = stream(rng, "rates"), stream(rng, "start")
    growth_rate = rates.random(n_species)
    competition = MAX_COMPETITION * rates.random((n_plants, n_plants))
    if competition_kind == "symmetric":
        competition = np.triu(competition) + np.triu(competition).T
    np.fill_diagonal(competition, 1.0)
    rate, own_rate, for_efficiency, for_handling = rates.random((4, *shape))
    return (
        growth_rate,
        competition,
        MAX_INTERACTION_RATE * rate,
        MAX_INTERACTION_RATE * (own_rate if plant_gain == "own_rate" else rate),
        _within(efficiency, for_efficiency),
        _within(handling_time, for_handling),
        start.random(n_species),
        start.random(shape),
    )


def species_names(params: Params) -> tuple[list[str], list[str]]:
    """The names of the plants and of the consumers, in the order of a community's tables."""
    if params.web is None:
        return (
            [f"plant {j + 1}" for j in range(params.n_plants)],
            [f"consumer {i + 1}" for i in range(params.n_consumers)],
        )
    names = np.array(params.web.names, dtype=object)
    return names[params.web.basal].tolist(), names[~params.web.basal].tolist()


def _links(params: Params, rng: np.random.Generator) -> np.ndarray:
    if params.web is not None:
        return params.web.eats[~params.web.basal][:, params.web.basal]
    n_plants = params.n_plants
    return rng.permutation(n_plants**2).reshape(n_plants, n_plants) < params.n_links


def _mutualistic(params: Params, linked: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if params.type_belongs_to == "link":
        mutualistic = np.zeros_like(linked)
        mutualistic[linked] = rng.permutation(params.n_links) < params.n_mutualistic
        return mutualistic
    if params.mutualists is None:
        is_mutualist = rng.permutation(len(linked)) < params.n_mutualistic
    else:
        is_mutualist = np.array([name in params.mutualists for name in species_names(params)[1]])
    return linked & is_mutualist[:, None]


def _within(value: ValueOrRange, uniform: np.ndarray) -> np.ndarray:
    low, high = value if isinstance(value, tuple) else (value, value)
    return low + (high - low) * uniform
