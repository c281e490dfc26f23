"""Lays out the living species and the landscape as the kernels want them."""

import functools
from typing import NamedTuple

import numpy as np

from metaweb_utils.kernels.bioenergetics import Model
from metaweb_utils.kernels.lanes import WIDTH, lane_zeros
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.stochastic_migration.community import Community
from metaweb_utils.stochastic_migration.params import Params, Scheme


class Routes(NamedTuple):
    """A landscape as link lists, padded with empty patches to fill whole rows of lanes."""

    stride: int
    first_neighbour: np.ndarray
    neighbours: np.ndarray
    degree: np.ndarray  # (rows of one species, lanes)
    first_flow: np.ndarray
    flow_source: np.ndarray
    flow: np.ndarray  # columns of the matrix of migration at d = 1, in lanes


def _link_lists(matrix: np.ndarray, span: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's links start, and where they lead, with `span` rows for each species."""
    rows, columns = np.nonzero(matrix)
    if span > 1:
        rows, columns = ((ends[:, None] * span + range(span)).ravel() for ends in (rows, columns))
        order = np.argsort(rows, kind="stable")
        rows, columns = rows[order], columns[order]
    first = np.searchsorted(rows, np.arange(len(matrix) * span + 1))
    return first.astype(np.uint32), columns.astype(np.uint32)


@functools.lru_cache(maxsize=16)
def routes(landscape: Landscape) -> Routes:
    """The link lists of a landscape."""
    n_patches, span = landscape.n_patches, -(-landscape.n_patches // WIDTH)
    links = np.pad(landscape.links.astype(float), (0, span * WIDTH - n_patches))
    degree = links.sum(axis=1)
    columns = (links - np.diag(degree)).reshape(span, WIDTH, -1).transpose(0, 2, 1)
    used = columns.any(axis=2)
    first, neighbours = (part.astype(np.int64) for part in _link_lists(landscape.links))
    return Routes(
        span * WIDTH,
        first,
        neighbours,
        degree.reshape(span, WIDTH),
        *_link_lists(used),
        columns[used],
    )


def build_model(params: Params, community: Community, living: np.ndarray, scheme: Scheme) -> Model:
    """The equations of the species numbered in `living`. Diets keep their first weights."""
    paths = routes(params.patches)
    span, eats = paths.stride // WIDTH, community.eats[living]
    attack = params.attack_rate / np.maximum(eats.sum(axis=1), 1)
    metabolism = 10 ** (-params.allometry * community.niche[living])
    resource = params.resource * community.web.basal[living]
    pressure, jump_rate = lane_zeros(2, len(living) * span)
    if scheme == "exact":
        jump_rate.reshape(-1, span, WIDTH)[:] = paths.degree * params.jump_rate
    n_flows = len(paths.flow) if scheme == "deterministic" else 0
    return Model(
        *_link_lists(eats[:, living], span),
        *_link_lists(eats[:, living].T, span),
        attack.repeat(span),
        metabolism.repeat(span),
        resource.repeat(span),
        params.handling_time,
        params.efficiency,
        params.respiration,
        params.competition,
        pressure,
        jump_rate,
        paths.first_flow,
        paths.flow_source[:n_flows],
        params.migration_rate * paths.flow[:n_flows],
    )
