"""A community's Jacobian, its misjudged copies, and the net effects along its links."""

from typing import NamedTuple

import numpy as np

from metaweb_utils.spatial_predictability import equations
from metaweb_utils.spatial_predictability.draw import PressCommunity
from metaweb_utils.spatial_predictability.inverse import net_effects
from metaweb_utils.spatial_predictability.kernel.block_inverse import invert_selected, negated, plan
from metaweb_utils.spatial_predictability.kernel.net_effects import is_trustworthy
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.sweep.measures import check_interrupt
from metaweb_utils.sweep.seeds import stream

_MULTIPLICATIONS_PER_CALL = 2e9
_LARGE_CORE = 24


class Jacobian(NamedTuple):
    """J in blocks. Block e is the effect of species `columns[e]` on species `rows[e]`.

    Each species' own block comes first, then those of the links, and then any others.
    """

    blocks: np.ndarray  # (block, patch, source patch)
    rows: np.ndarray
    columns: np.ndarray

    def dense(self) -> np.ndarray:
        """The whole matrix in the paper's order: patch by patch, and species within each."""
        n_patches, n_species = self.blocks.shape[1], self.rows.max() + 1
        matrix = np.zeros((n_patches, n_species, n_patches, n_species))
        matrix[:, self.rows, :, self.columns] = self.blocks
        return matrix.reshape(n_patches * n_species, -1)


def in_blocks(local: np.ndarray, linked: np.ndarray, affects: np.ndarray) -> Jacobian:
    """From the effects (patch, species, species) within patches, where a species `affects` one."""
    own = np.eye(len(linked), dtype=bool)
    others = (affects | affects.T) & ~(own | linked)
    rows, columns = np.divmod(np.flatnonzero([own, linked, others]) % own.size, len(own))
    blocks = np.zeros((len(rows), len(local), len(local)))
    np.einsum("ell->le", blocks)[:] = local[:, rows, columns]
    return Jacobian(blocks, rows, columns)


class Observer:
    """A uniform draw for each misjudged entry of J, which decides its error at any F.

    One replicate errs the same way on a link whatever the equations, and whichever other patches
    are lost. So the entries that only changed equations have are drawn last.
    """

    def __init__(
        self, true: Jacobian, drawn: PressCommunity, params: Params, rng: np.random.Generator
    ) -> None:
        errors, whole, left = stream(rng, "events"), params.n_patches, drawn.patches
        n_species, n_links = len(drawn.linked), np.count_nonzero(drawn.linked)
        links = errors.random((n_links, whole))
        own = errors.random((n_species if params.error_on == "all" else 0, whole, whole))
        pairs = np.vstack([links, errors.random((len(true.rows) - n_species - n_links, whole))])
        place = np.arange(true.blocks.size).reshape(true.blocks.shape)
        places = [place[n_species:].diagonal(0, 1, 2)]
        chances = [pairs[:, 0 * left if params.shared_error else left]]
        if params.error_on == "all":
            across = (true.blocks[n_species:] != 0) & ~np.eye(len(left), dtype=bool)
            places += [place[:n_species], place[n_species:][across]]
            chances += [own[:, left[:, None], left], errors.random(len(places[-1]))]
        self._places = np.concatenate(places, axis=None)
        self._chance = np.concatenate(chances, axis=None)
        self._values, self._unbiased = true.blocks.take(self._places), params.unbiased_error
        self._seen = true._replace(blocks=true.blocks.copy())

    def misjudged(self, error_factor: float) -> Jacobian:
        """The Jacobian as this observer sees it. The next call overwrites it."""
        factors = equations.error(self._chance, error_factor, self._unbiased)
        self._seen.blocks.ravel()[self._places] = self._values * factors
        return self._seen


class LinkSolver:
    """Finds the blocks of -J^-1 that are `scored`, for any copy of a Jacobian."""

    def __init__(self, jacobian: Jacobian, scored: np.ndarray) -> None:
        (blocks, rows, columns), n_species = jacobian, len(scored)
        self._plan = plan(n_species, rows[n_species:], columns[n_species:])
        self._slot, degrees, fronts = self._plan
        self._work = np.empty((n_species + 2 * int(degrees.sum()), *blocks.shape[1:]))
        self._given, self._links = self._slot[rows, columns], np.nonzero(scored)
        self._wanted, self._n_patches = self._slot[self._links], blocks.shape[1]
        # Elimination ends on a core of species that are all linked. LAPACK is faster on a big one.
        core = fronts[degrees == np.arange(n_species)[::-1], 0]
        self._core = core if len(core) >= _LARGE_CORE else core[:0]
        heaviest_step = 2 * (int(degrees.max()) + 1) ** 2 * self._n_patches**3
        self._steps_per_call = max(1, int(_MULTIPLICATIONS_PER_CALL / heaviest_step))

    def solve(self, jacobian: Jacobian) -> tuple[np.ndarray, np.ndarray]:
        """Blocks (responding patch, pressed patch), and which of them each scored link has."""
        if self._n_patches == 1:  # no blocks to exploit; a user's Jacobian comes this way
            return self.solve_dense(jacobian)
        net = negated(jacobian.blocks, self._given, len(self._work))
        n_steps, sparse = 2 * len(self._slot), len(self._slot) - len(self._core)
        if size := len(self._core) * self._n_patches:
            self._take_steps(net, 0, sparse)
            core = self._slot[np.ix_(self._core, self._core)]
            matrix = net[core].swapaxes(1, 2)
            try:
                inverse = np.linalg.inv(matrix.reshape(size, size))
            except np.linalg.LinAlgError:
                return self.solve_dense(jacobian)
            net[core] = inverse.reshape(matrix.shape).swapaxes(1, 2)
        self._take_steps(net, n_steps - sparse if size else 0, n_steps)
        if is_trustworthy(net, *jacobian, self._slot):
            return net, self._wanted
        return self.solve_dense(jacobian)

    def _take_steps(self, net: np.ndarray, start: int, stop: int) -> None:
        for first in range(start, stop, self._steps_per_call):
            check_interrupt()
            last = min(first + self._steps_per_call, stop)
            invert_selected(net, self._work, *self._plan, first, last)

    def solve_dense(self, jacobian: Jacobian) -> tuple[np.ndarray, np.ndarray]:
        """The same from the whole inverse, which pivots, clears rounding and names a failure."""
        net = net_effects(jacobian.dense()).reshape(2 * (self._n_patches, len(self._slot)))
        return along_links(net, self._links)


def along_links(matrix: np.ndarray, links: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The links' blocks of a matrix (patch, species, patch, species), as `solve` gives them."""
    return np.ascontiguousarray(matrix[:, links[0], :, links[1]]), np.arange(len(links[0]))
