"""What is measured on one community."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from metaweb_utils.spatial_predictability.balance import identify, jacobian_of
from metaweb_utils.spatial_predictability.draw import draw_community
from metaweb_utils.spatial_predictability.inverse import NoResultError
from metaweb_utils.spatial_predictability.jacobian import LinkSolver, Observer
from metaweb_utils.spatial_predictability.kernel.net_effects import responses, share_agreeing
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.sweep.measures import batched, check_interrupt, sized
from metaweb_utils.sweep.results import Columns
from metaweb_utils.sweep.seeds import Seed, replicate_key, replicate_rng

_RESULTS = ("predictability", "consistency", "consistency_between", "net_effect")
_UNSCORED = [np.nan] * len(_RESULTS)
_Blocks = tuple[np.ndarray, np.ndarray]  # blocks of patches, and which of them each link has


class Scorer:
    """Compares a community's net effects with its direct effects, and with predicted ones."""

    def __init__(self, params: Params, direct: _Blocks, net: _Blocks) -> None:
        pooled = params.patch_summary == "mean"
        self._press = True, params.press_extent == "everywhere", pooled
        self._true = true = responses(*net, *self._press)
        signs = responses(*direct, True, False, pooled)
        self.without_error = {
            "consistency": share_agreeing(true, signs),
            "consistency_between": share_agreeing(responses(*net, False, True, pooled), signs),
            "net_effect": float(true.sum()) / true.size if true.size else np.nan,
        }

    def predictability(self, predicted: _Blocks) -> float:
        return share_agreeing(self._true, responses(*predicted, *self._press))


def _score(params: Params, rng: Any, error_factors: list[float], identity: str = "") -> list[Any]:
    """The status and scores at each F, which share one community and its true inverse."""
    check_interrupt()
    drawn = draw_community(params, rng)
    try:
        true = jacobian_of(params, drawn, identity)
        solver = LinkSolver(true, drawn.scored)
        net = solver.solve(true)
    except NoResultError as error:
        return [(error.status, _UNSCORED)] * len(error_factors)
    direct = true.blocks, np.flatnonzero(drawn.scored[true.rows, true.columns])
    scorer, observer = Scorer(params, direct, net), Observer(true, drawn, params, rng)

    def score(error_factor: float) -> tuple[str, list[float]]:
        try:
            seen = net if error_factor == 1 else solver.solve(observer.misjudged(error_factor))
        except NoResultError as error:
            return error.status, _UNSCORED
        return "ok", [scorer.predictability(seen), *scorer.without_error.values()]

    return list(map(score, error_factors))


def _score_batch(params: Sequence[Params], seeds: Sequence[Seed]) -> Columns:
    kinds: dict[tuple[Any, ...], int] = {}
    kind_of = {  # a grid's points recur, and are slow to compare
        number: kinds.setdefault(tuple((vars(point) | {"error_factor": None}).values()), len(kinds))
        for number, point in {id(point): point for point in params}.items()
    }
    rngs, alike = {seed: replicate_rng(seed) for seed in set(seeds)}, defaultdict(list)
    replicates = {seed: replicate_key(rng) for seed, rng in rngs.items()}
    for job, (point, seed) in enumerate(zip(params, seeds, strict=True)):
        alike[replicates[seed], kind_of[id(point)]].append(job)
    identity = functools.cache(identify)
    status, scores = np.empty(len(params), object), np.empty((len(params), len(_RESULTS)))
    for jobs in alike.values():
        point, rng = params[jobs[0]], rngs[seeds[jobs[0]]]
        error_factors = [params[job].error_factor for job in jobs]
        found = _score(point, rng, error_factors, identity(point.equations, point.movement))
        status[jobs], scores[jobs] = zip(*found, strict=True)
    return Columns(
        status.astype(str), {name: ({}, scores[:, k]) for k, name in enumerate(_RESULTS)}
    )


def _dense_memory(params: Params) -> int:
    """Bytes for the dense inverse with its error bound, which any run may need."""
    return 8 * 8 * (params.n_species * params.n_patches) ** 2


@sized(_dense_memory)
@batched(_score_batch, in_parts=True, streams_only=True)
def predictability(params: Params, rng: Seed) -> dict[str, Any]:
    """Score the net effects along the links of one community, against one misjudged Jacobian.

    `predictability` is the share of net effects whose sign survives the error. `consistency` is
    the share with the sign of the direct effect, and `consistency_between` is that for a response
    to presses in the other patches. `net_effect` is the mean response. A net effect of zero is
    left out of each share, and a share of nothing is NaN.
    """
    ((status, scores),) = _score(params, replicate_rng(rng), [params.error_factor])
    return dict(zip(_RESULTS, scores, strict=True), status=status)


@sized(_dense_memory)
def resilience(params: Params, rng: Seed) -> dict[str, Any]:
    """`resilience` is -max Re(eigenvalue of J): the rate of return, negative if unstable.

    The same seed gives the same communities as `predictability`, which is far cheaper.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    try:
        matrix = jacobian_of(params, draw_community(params, replicate_rng(rng))).dense()
    except NoResultError as error:
        return {"resilience": np.nan, "status": error.status}
    # Parts that do not affect each other have their own eigenvalues, at a fraction of the cost.
    n_parts, part = connected_components(matrix != 0, directed=False)
    members = (np.flatnonzero(part == label) for label in range(n_parts))
    growth = max(np.linalg.eigvals(matrix[np.ix_(own, own)]).real.max() for own in members)
    return {"resilience": -float(growth), "status": "ok"}
