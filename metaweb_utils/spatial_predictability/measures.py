"""What is measured on one community, be it the paper's or any `Model` at an equilibrium."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr

from metaweb_utils.model.model import Model
from metaweb_utils.model.starts import read_start
from metaweb_utils.params import unknown_name, whole_number
from metaweb_utils.spatial_predictability import inverse, jacobian
from metaweb_utils.spatial_predictability.draw import draw_community
from metaweb_utils.spatial_predictability.inverse import Jacobian, NoResultError
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.sweep.measures import batched, check_interrupt, sized
from metaweb_utils.sweep.results import Columns
from metaweb_utils.sweep.run import sweep
from metaweb_utils.sweep.seeds import Seed, replicate_key, replicate_rng

_RESULTS = ("predictability", "consistency", "consistency_between", "net_effect")
_MOST_COPIES = 12  # of a Jacobian at once, which bounds the memory
_OPTIONS = (
    *("error_factor", "error_on", "shared_error", "unbiased_error"),
    *("pressed", "patch_summary", "press_extent"),
)
_MOST_VARIABLES = 3000
_ABSENT = 1e-12  # of the largest abundance
_SETTLED = 1e-3  # the distance from a fixed point that is allowed, as a share of each value


def _scores(params: Params, true: Jacobian, scored: np.ndarray, net: np.ndarray) -> np.ndarray:
    """The four results for each copy's `link_effects`, of which the first are the true ones."""
    pooled, direct = params.patch_summary == "mean", true.blocks[scored[true.rows, true.columns]]
    predicted = inverse.responses(net, True, params.press_extent == "everywhere", pooled)
    between = inverse.responses(net[:1], False, True, pooled)[0]
    signs, actual = inverse.responses(direct[None], True, False, pooled), predicted[0]
    scores = np.empty((len(net), len(_RESULTS)))
    scores[:, 0] = _share_agreeing(actual, predicted)
    scores[:, 1], scores[:, 2] = _share_agreeing(actual, signs), _share_agreeing(between, signs)
    scores[:, 3] = actual.sum() / (actual.size or np.nan)
    return scores


def _share_agreeing(true: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Of the entries that have a sign in `true`, the share with the same sign in each copy."""
    return (np.sign(true) * copies > 0).sum(axis=(1, 2)) / (np.count_nonzero(true) or np.nan)


def _measure(params: Params, rng: Any, error_factors: list[float], identity: str = "") -> Any:
    """The status and scores at each F, which share one community and its true inverse."""
    check_interrupt()
    drawn, sizes = draw_community(params, rng), sorted({1.0, *error_factors})  # F = 1 is the truth
    try:
        true = jacobian.jacobian_of(params, drawn, identity)
        copies = jacobian.misjudged(true, drawn.linked, drawn.patches, params, rng, sizes)
        net, statuses = inverse.link_effects(copies, drawn.scored)
        if statuses[0] != "ok":
            raise NoResultError(statuses[0])
    except NoResultError as error:
        return [error.status] * len(error_factors), np.full((len(error_factors), 4), np.nan)
    scores, asked = _scores(params, true, drawn.scored, net), list(map(sizes.index, error_factors))
    scores[statuses != "ok"] = np.nan
    return statuses[asked], scores[asked]


def _measure_batch(params: Sequence[Params], seeds: Sequence[Seed]) -> Columns:
    kinds: dict[tuple[Any, ...], int] = {}
    kind_of = {  # a grid's points recur, and are slow to compare
        number: kinds.setdefault(tuple((vars(point) | {"error_factor": None}).values()), len(kinds))
        for number, point in {id(point): point for point in params}.items()
    }
    rngs, alike = list(map(replicate_rng, seeds)), defaultdict(list)
    for job, (point, rng) in enumerate(zip(params, rngs, strict=True)):
        alike[replicate_key(rng), kind_of[id(point)]].append(job)
    identity = functools.cache(jacobian.identify)
    status, scores = np.empty(len(params), object), np.empty((len(params), len(_RESULTS)))
    for group in alike.values():
        point, rng = params[group[0]], rngs[group[0]]
        functions = identity(point.equations, point.movement)
        for first in range(0, len(group), _MOST_COPIES):
            jobs = group[first : first + _MOST_COPIES]
            error_factors = [params[job].error_factor for job in jobs]
            status[jobs], scores[jobs] = _measure(point, rng, error_factors, functions)
    return Columns(
        status.astype(str), {name: ({}, scores[:, k]) for k, name in enumerate(_RESULTS)}
    )


def _dense_memory(params: Params) -> int:
    """Bytes for the dense inverse with its error bound, which any run may need."""
    return 8 * 8 * (params.n_species * params.n_patches) ** 2


@sized(_dense_memory)
@batched(_measure_batch, in_parts=True, in_turns=True, streams_only=True)
def predictability(params: Params, rng: Seed) -> dict[str, Any]:
    """Score the net effects along the links of one community, against one misjudged Jacobian.

    `predictability` is the share of net effects whose sign survives the error. `consistency` is
    the share with the sign of the direct effect, and `consistency_between` is that for a response
    to presses in the other patches. `net_effect` is the mean response. A net effect of zero is
    left out of each share, and a share of nothing is NaN.
    """
    (status,), (scores,) = _measure(params, replicate_rng(rng), [params.error_factor])
    return dict(zip(_RESULTS, scores.tolist(), strict=True), status=status)


@sized(_dense_memory)
def resilience(params: Params, rng: Seed) -> dict[str, Any]:
    """`resilience` is -max Re(eigenvalue of J): the rate of return, negative if unstable.

    The same seed gives the same communities as `predictability`, which is far cheaper.
    """
    try:
        matrix = jacobian.jacobian_of(params, draw_community(params, replicate_rng(rng))).dense()
    except NoResultError as error:
        return {"resilience": np.nan, "status": error.status}
    # Parts that do not affect each other have their own eigenvalues, at a fraction of the cost.
    n_parts, part = scipy.sparse.csgraph.connected_components(matrix != 0, directed=False)
    members = (np.flatnonzero(part == label) for label in range(n_parts))
    growth = max(np.linalg.eigvals(matrix[np.ix_(own, own)]).real.max() for own in members)
    return {"resilience": -float(growth), "status": "ok"}


def score(
    model: Model, equilibrium: Any, *, replicates: int = 100, seed: int = 0, **options: Any
) -> xr.Dataset:
    """Misjudge a Model's Jacobian `replicates` times, and score it as `predictability` does.

    `equilibrium` is a result of `model.equilibrium`, or a settled state in any form of a start.
    `options` are the fields of `Params` that concern the error and the press: `error_factor`,
    `error_on`, `shared_error`, `unbiased_error`, `pressed`, `patch_summary` and `press_extent`.

    The result has `predictability` and `status` for each replicate, and the Model's `consistency`,
    `consistency_between`, `net_effect` and `resilience`, which no error affects.
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model, not {type(model).__name__}; score a bare matrix with "
            "Params(jacobian=...)"
        )
    for name in options.keys() - _OPTIONS:
        raise TypeError(unknown_name("option", name, _OPTIONS))
    params, replicates = Params(**options), whole_number("replicates", replicates, 1)
    matrix, free = _linearised(model, equilibrium)
    growth = np.linalg.eigvals(matrix[np.ix_(free, free)]).real.max()
    matrix[~free, ~free] = -1  # so that these stay put, and J has an inverse
    n_species, patches = len(model.species), np.arange(model.landscape.n_patches)
    matrix = matrix.reshape(2 * (len(patches), len(free) // len(patches)))
    within, traits = matrix[patches, :, patches], (0, len(model.traits))
    direct = within[:, :n_species, :n_species] * (1 - np.eye(n_species))
    linked, sign = direct.any(axis=0) | direct.any(axis=0).T, 1 if params.pressed == "prey" else -1
    scored = sign * direct.sum(axis=0) > 0
    if model.web is not None:  # prey that saturate one predator help each other, but are no link
        scored &= model.web.eats if params.pressed == "prey" else model.web.eats.T
    true = jacobian.in_blocks(within, np.pad(linked, traits), matrix.any(axis=(0, 2)))
    true.blocks[:], scored = matrix[:, true.rows, :, true.columns], np.pad(scored, traits)

    def effects(rng: np.random.Generator, error_factor: float) -> tuple[np.ndarray, np.ndarray]:
        copies = jacobian.misjudged(true, linked, patches, params, rng, [error_factor])
        return inverse.link_effects(copies, scored)

    def predictability(params: Params, rng: np.random.Generator) -> dict[str, Any]:
        predicted, (status,) = effects(rng, params.error_factor)
        share = _scores(params, true, scored, np.concatenate([net, predicted]))[1, 0]
        return {"predictability": share if status == "ok" else np.nan, "status": status}

    net, _ = effects(replicate_rng(seed), 1)
    without_error = zip(_RESULTS[1:], _scores(params, true, scored, net)[0, 1:], strict=True)
    result = sweep(predictability, params, replicates=replicates, seed=seed, workers=1)
    return result.assign(dict(without_error, resilience=-growth))


def _linearised(model: Model, equilibrium: Any) -> tuple[np.ndarray, np.ndarray]:
    """J, patch by patch, and which of its rows are free to respond to a press.

    An absent population is not, and nor is a variable whose rate is always zero.
    """
    n_species, n_patches = len(model.species), model.landscape.n_patches
    n_variables = n_species + len(model.traits)
    if (size := n_variables * n_patches) > _MOST_VARIABLES:
        raise ValueError(
            f"score takes at most {_MOST_VARIABLES} populations and traits, not {size}"
        )
    state = read_start(equilibrium, model._system.names, "equilibrium").state.T
    matrix: Any = model.jacobian(equilibrium).values.reshape(2 * (n_variables, n_patches))
    matrix = matrix.transpose(1, 0, 3, 2).reshape(size, size)
    rates = model.rates(equilibrium).values.T.ravel()

    is_trait = np.tile(np.arange(n_variables) >= n_species, n_patches)
    largest, x = state[:, :n_species].max(initial=0), state.ravel()
    free = (is_trait | (x > _ABSENT * largest)) & matrix.any(axis=1)
    if not free.any():
        raise ValueError("equilibrium has no living population, so nothing can respond to a press")
    # One step of Newton's method says how far away the fixed point is, whatever the time scales.
    distance = abs(rates) / np.maximum(abs(matrix.diagonal()), 1e-300)
    block = np.ix_(free, free)
    distance[free] = abs(inverse.net_effects(matrix[block]) @ rates[free])
    allowed = _SETTLED * np.where(is_trait, np.maximum(abs(x), 1), np.where(free, x, largest))
    if (distance > allowed).any():
        patch, variable = divmod(int((distance > allowed).argmax()), n_variables)
        raise ValueError(
            f"equilibrium is not one: {(model.species + model.traits)[variable]!r} on "
            f"{model.landscape.names[patch]!r} is still changing. Give model.equilibrium(guess), "
            "with a guess of 0 for a population that is dying out"
        )
    return matrix * np.outer(free, free), free
