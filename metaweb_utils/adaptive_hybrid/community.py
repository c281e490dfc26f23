"""Draw one community: its links, their types, its rates and its starting state."""

import operator
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.adaptive_hybrid.params import Params, ValueOrRange
from metaweb_utils.sweep.seeds import replicate_key, stream

# All that `_draw` reads, apart from whether there is a web.
_drawn_from = operator.attrgetter(
    *("growth_rate", "competition_strength", "interaction_rate", "efficiency", "handling_time"),
    *("competition", "plant_gain", "start_efforts", "n_consumers", "n_plants", "_n_typed"),
)


class HybridCommunity(NamedTuple):
    """Tables are consumer x plant. Lists of species hold the plants first."""

    linked: np.ndarray
    mutualistic: np.ndarray
    adaptation_rate: np.ndarray  # G, for each consumer
    growth_rate: np.ndarray  # r
    competition: np.ndarray  # c, plant x plant, with the self-regulation s = 1 on its diagonal
    interaction_rate: np.ndarray  # u
    plant_rate: np.ndarray  # the u at which a plant gains from a mutualist
    efficiency: np.ndarray  # g
    handling_time: np.ndarray  # h
    start_abundance: np.ndarray
    start_log_effort: np.ndarray  # flat, as in `equations.py`; minus infinity for a missing link


def draw_community(
    params: Params, rng: np.random.Generator, drawn: dict[Any, Any] | None = None
) -> HybridCommunity:
    """The community of one replicate. A batch keeps in `drawn` what its grid points share.

    At equal sizes the draws are nested: a higher P adds links, a higher p_M turns antagonists into
    mutualists, and all else stays the same.
    """
    drawn = {} if drawn is None else drawn
    if (key := (replicate_key(rng), params.web is None, _drawn_from(params))) not in drawn:
        drawn[key] = _draw(params, rng)
    *rates, weight, plant_weight, link_rank, type_rank = drawn[key]
    web = params.web
    linked = link_rank < params.n_links if web is None else web.eats[~web.basal][:, web.basal]
    linked = _unless_given(params, "linked", linked)
    mutualistic = _unless_given(params, "mutualistic", _mutualistic(params, linked, type_rank))
    of_antagonists, of_mutualists, _ = params.guild_adaptation_rates
    adaptation_rate = np.full(len(linked), float(of_antagonists))
    if of_mutualists != of_antagonists:
        adaptation_rate[mutualistic.any(axis=1)] = of_mutualists
    efforts = shares(linked * weight).ravel()
    if params.plant_gain == "own_efforts":
        efforts = np.append(efforts, shares(mutualistic.T * plant_weight))
    with np.errstate(divide="ignore"):
        logs = np.log(efforts)
    return HybridCommunity._make([linked, mutualistic, adaptation_rate, *rates, logs])


def _unless_given(params: Params, name: str, drawn: np.ndarray) -> np.ndarray:
    """A table in the user's `parameters` also decides the first efforts, and what a run shows."""
    if name not in params.parameters:
        return drawn
    if np.shape(given := params.parameters[name]) != drawn.shape:
        raise ValueError(f"{name} must be a table of shape {drawn.shape}: consumers by plants")
    return np.asarray(given) != 0


def shares(weight: np.ndarray) -> np.ndarray:
    """Efforts that sum to one along the last axis, or to zero for a species with no partner."""
    return weight / np.maximum(weight.sum(axis=-1, keepdims=True), 1e-300)


def _draw(params: Params, rng: np.random.Generator) -> tuple[Any, ...]:
    """A community's fields from `growth_rate` to `start_abundance`, and weights for its efforts.

    Last come the orders in which pairs are linked, and consumers or links become mutualistic.
    """
    shape = params.n_consumers, params.n_plants
    rates, start, web = stream(rng, "rates"), stream(rng, "start"), stream(rng, "web")
    growth_rate = _within(params.growth_rate, rates.random(sum(shape)))
    competition = _within(params.competition_strength, rates.random((shape[1], shape[1])))
    if params.competition == "symmetric":
        competition = np.triu(competition) + np.triu(competition).T
    np.fill_diagonal(competition, 1.0)
    rate, own_rate, for_efficiency, for_handling = rates.random((4, *shape))
    at_random = params.start_efforts == "random"
    return (
        growth_rate,
        competition,
        _within(params.interaction_rate, rate),
        _within(params.interaction_rate, rate if params.plant_gain == "shared_rate" else own_rate),
        _within(params.efficiency, for_efficiency),
        _within(params.handling_time, for_handling),
        start.random(sum(shape)),
        start.random(shape) if at_random else 1.0,
        start.random(shape[::-1]) if at_random else 1.0,
        web.permutation(shape[0] * shape[1]).reshape(shape) if params.web is None else None,
        web.permutation(params._n_typed),
    )


def _mutualistic(params: Params, linked: np.ndarray, rank: np.ndarray) -> np.ndarray:
    chosen = rank < params.n_mutualistic
    if params.type_belongs_to == "link":
        mutualistic = np.zeros_like(linked)
        mutualistic[linked] = chosen
        return mutualistic
    if params.mutualists is not None:
        chosen = np.array([name in params.mutualists for name in params._names[1]])
    return linked & chosen[:, None]


def _within(value: ValueOrRange, uniform: np.ndarray) -> np.ndarray:
    low, high = value if isinstance(value, tuple) else (value, value)
    return low + (high - low) * uniform
