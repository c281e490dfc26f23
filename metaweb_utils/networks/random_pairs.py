"""Networks in which every pair is linked independently, with one probability."""

import functools

import numpy as np


@functools.lru_cache(maxsize=8)
def pairs(size: int) -> tuple[np.ndarray, ...]:
    """Every pair (i, j) with i > j, in an order that a larger size only extends."""
    return np.tril_indices(size, -1)


def random_web(
    n_species: int, connectance: float, cascade: bool, rng: np.random.Generator
) -> np.ndarray:
    """`eats[i, j]`. A link points either way, or in a cascade always to the later species."""
    later, earlier = pairs(n_species)
    link, direction = rng.random((2, len(later)))
    linked = link < connectance
    upward = (direction < 0.5) | cascade
    eats = np.zeros((n_species, n_species), bool)
    eats[later, earlier] = linked & upward
    eats[earlier, later] = linked & ~upward
    return eats


def random_landscape(n_patches: int, connectivity: float, rng: np.random.Generator) -> np.ndarray:
    """The symmetric matrix of links between patches. It may fall into pieces."""
    later, earlier = pairs(n_patches)
    links = np.zeros((n_patches, n_patches), bool)
    links[later, earlier] = rng.random(len(later)) < connectivity
    return links | links.T
