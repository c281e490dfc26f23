"""Draw one meta-food web at its equilibrium."""

from typing import NamedTuple

import numpy as np

from metaweb_utils.networks.generators import chain_lengths, pairs, random_landscape, random_web
from metaweb_utils.params import checked_names
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.sweep.seeds import stream

# The search for a connected landscape gives up after a second or two.
_MOST_DRAWS, _MOST_PAIRS = 100_000, 200_000_000


class PressCommunity(NamedTuple):
    """All that is random in a community."""

    eats: np.ndarray  # (predator, prey)
    linked: np.ndarray  # the pairs of species that interact, each way
    scored: np.ndarray  # (responding species, pressed species)
    patches: np.ndarray  # the numbers of the patches that are left
    links: np.ndarray  # (patch, patch)
    abundance: np.ndarray  # X*, (patch, species)
    s: np.ndarray  # (1, species)
    a: np.ndarray  # (patch, species, species)
    m: np.ndarray  # (patch, species, destination)


def draw_community(params: Params, rng: np.random.Generator) -> PressCommunity:
    """The community of one replicate. Lost patches have draws too, so the rest keep theirs."""
    if params.jacobian is not None:
        return _from_jacobian(np.array(params.jacobian), params.pressed)
    n_species, whole, structure = params.n_species, params.n_patches, stream(rng, "web")
    if params.web is None:
        eats = random_web(n_species, params.connectance, params.web_model == "cascade", structure)
    else:  # self-regulation already stands for every effect of a species on itself
        eats = params.web.eats & ~np.eye(n_species, dtype=bool)
    links = _landscape(params, structure)
    patches, linked = _surviving_patches(links, params, structure), eats | eats.T

    rates, (predators, prey) = stream(rng, "rates"), np.nonzero(eats)
    abundance = 1 - rates.random((n_species, whole)).T
    alpha, efficiency = rates.random((2, np.count_nonzero(linked), whole))[:, eats[linked]]
    alpha *= params.interaction_strength
    a, m = np.zeros((n_species, n_species, whole)), np.zeros((whole, whole, n_species))
    a[predators, prey] = efficiency * alpha
    a[prey, predators] -= alpha
    later, earlier = pairs(whole)
    mobility = rates.random((n_species, len(later))) * links[later, earlier]
    m[later, earlier] = m[earlier, later] = mobility.T
    if params.patches_lost:
        abundance, a = abundance[patches], a[..., patches]
        links, m = (table[np.ix_(patches, patches)] for table in (links, m))
    terms = np.ones((1, n_species)), a.transpose(2, 0, 1), m.transpose(0, 2, 1)
    scored = eats if params.pressed == "prey" else eats.T
    return PressCommunity(eats, linked, scored, patches, links, abundance, *terms)


def names(params: Params) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The species, and all the patches, lost ones too, as a Model would name them."""
    web, landscape = params.web, params.landscape
    return (
        checked_names(None if web is None else web.names, params.n_species, "species"),
        checked_names(None if landscape is None else landscape.names, params.n_patches, "patch"),
    )


def _landscape(params: Params, rng: np.random.Generator) -> np.ndarray:
    if params.landscape is not None:
        return params.landscape.links.copy()  # a read-only array would need its own kernel
    n_patches, connectivity = params.n_patches, params.patch_connectivity
    n_draws = min(_MOST_DRAWS, max(10, _MOST_PAIRS // n_patches**2))
    for _ in range(n_draws):
        links = random_landscape(n_patches, connectivity, rng)
        if not params.connected_only or _is_connected(links):
            return links
    raise ValueError(
        f"connected_only found no connected landscape of {n_patches} habitats in {n_draws:,} "
        f"draws at patch_connectivity={connectivity:g}; raise that, or give your own landscape"
    )


def _is_connected(links: np.ndarray) -> bool:
    linked = len(links) == 1 or links.any(axis=0).all()  # the usual failure, and quick to see
    return bool(linked and chain_lengths(links, np.arange(len(links)) == 0).all())


def _surviving_patches(links: np.ndarray, params: Params, rng: np.random.Generator) -> np.ndarray:
    """Destroy patches one by one. Links are counted afresh each time, and ties fall at random."""
    left = rng.permutation(len(links))
    for _ in range(params.patches_lost):
        degree = links[np.ix_(left, left)].sum(axis=1)
        left = np.delete(left, degree.argmax() if params.loss_order == "best_connected" else 0)
    return np.sort(left)


def _from_jacobian(jacobian: np.ndarray, pressed: str) -> PressCommunity:
    """The one-patch community with X* = 1 that has this Jacobian."""
    n_species, a = len(jacobian), jacobian - np.diag(jacobian.diagonal())
    return PressCommunity(
        eats=a > 0,
        linked=(a != 0) | (a.T != 0),
        scored=a > 0 if pressed == "prey" else a < 0,
        patches=np.arange(1),
        links=np.zeros((1, 1), bool),
        abundance=np.ones((1, n_species)),
        s=-jacobian.diagonal()[None],
        a=a[None],
        m=np.zeros((1, n_species, 1)),
    )
