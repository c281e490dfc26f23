"""`refine`: a fine map for the price of a coarse one, by running only the cells along borders.

A coarse lattice of cells is run first. Its spacing is then halved until it is one cell. At each
spacing the new cells borrow the result of a neighbour, and any two cells that touch and differ are
run. That can show the border to lie elsewhere, so it is repeated until none are left. A thin band
is thus followed to its end, wherever it was first met.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from metaweb_utils.params import finite_number, unknown_name, whole_number
from metaweb_utils.sweep.grid import Grid, Sweepable
from metaweb_utils.sweep.measures import Measure
from metaweb_utils.sweep.results import Results, filled
from metaweb_utils.sweep.run import carry_out, listeners, warn_of_failures
from metaweb_utils.sweep.work import Work

if TYPE_CHECKING:
    import xarray as xr

# Each cell of the maps and its neighbour: to the right, below, and along the two diagonals.
_NEIGHBOURS = (
    (np.s_[:, :, :-1], np.s_[:, :, 1:]),
    (np.s_[:, :-1, :], np.s_[:, 1:, :]),
    (np.s_[:, :-1, :-1], np.s_[:, 1:, 1:]),
    (np.s_[:, :-1, 1:], np.s_[:, 1:, :-1]),
)


def refine(
    measure: Measure,
    params: Sweepable,
    *,
    over: Mapping[str, Any],
    by: str | Iterable[str] | Mapping[str, float],
    coarse: int = 21,
    replicates: int = 1,
    seed: int = 0,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    spot_check: bool = True,
) -> "xr.Dataset":
    """Sweep the last two axes of `over` coarsely, and finely only where neighbouring cells differ.

    A region can be missed if it holds no coarse cell and touches no border that was found.

    Args:
        over: As in `sweep`. Each value of the earlier axes, and each replicate, has its own map.
        by: The name of the result to map, or several names. For numbers that vary smoothly, a
            mapping from each name to the largest difference that does not matter.
        coarse: The least number of values that are run at first, along each of the two axes.

    The other arguments are those of `sweep`.

    Returns:
        A Dataset like `sweep`'s, in which `computed` marks the cells that were run. Each of the
        others has the `status` and the results in `by` of a cell nearby, and no other result.
    """
    margins, coarse = _margins(by), whole_number("coarse", coarse, least=2)
    work = Work(measure, params, over, replicates, seed)
    maps = _Maps(work.grid, margins, coarse)
    results = carry_out(work, maps.rounds, workers, store, scheduler, spot_check)
    result = maps.dataset(results, work.attributes())
    warn_of_failures(work.name, result["status"].values[result["computed"].values])
    for listener in listeners.values():
        listener(*_first_pass(work, result, maps.lattice(maps.spacings)))
    return result


class _Maps:
    """Its arrays are (map, row, column, replicate), so they hold the runs in a Dataset's order."""

    def __init__(self, grid: Grid, margins: dict[str, float], coarse: int) -> None:
        if len(grid.shape) < 2:
            raise ValueError("refine needs at least two axes in over; the last two make the map")
        for name, axis in list(grid.labels.items())[-2:]:
            if not isinstance(axis[0], str) and sorted(axis) not in (axis, axis[::-1]):
                raise ValueError(f"over[{name!r}] must rise or fall, as refine compares neighbours")
        self._grid, self._sizes, self._margins = grid, grid.shape[-2:], margins
        shape = -1, *self._sizes, grid.replicates
        self._runs = np.arange(grid.size * grid.replicates).reshape(shape)
        self._shown = self._runs.copy()  # the run whose result each cell shows
        self._computed = np.zeros(self._runs.shape, bool)
        # Powers of two, so that each lattice holds the one before it.
        widest = (max(1, (size - 1) // (coarse - 1)) for size in self._sizes)
        self.spacings = [2 ** (spacing.bit_length() - 1) for spacing in widest]

    def lattice(self, spacings: list[int]) -> list[np.ndarray]:
        """The rows and the columns at these spacings, the last included."""
        pairs = zip(self._sizes, spacings, strict=True)
        return [np.union1d(np.arange(0, size, step), size - 1) for size, step in pairs]

    def rounds(self, results: Results) -> Iterator[np.ndarray]:
        """The jobs of each round. What else a store has put in `results` is never looked at."""
        yield self._run(np.array([0]))  # by itself, so that a wrong name is refused at once
        self._check_names(results)
        spacings = self.spacings
        lattice = self.lattice(spacings)
        yield self._run(self._runs[_cells(lattice)])
        while max(spacings) > 1:
            spacings = [max(1, spacing // 2) for spacing in spacings]
            before, lattice = lattice, self.lattice(spacings)
            pairs = zip(before, lattice, strict=True)
            lenders = [old[np.searchsorted(old, new, "right") - 1] for old, new in pairs]
            self._shown[_cells(lattice)] = self._shown[_cells(lenders)]
            while len(runs := self._guesses_on_borders(results, _cells(lattice))):
                yield self._run(runs)

    def _run(self, runs: np.ndarray) -> np.ndarray:
        self._computed.flat[runs], self._shown.flat[runs] = True, runs
        point, replicate = np.divmod(runs.ravel(), self._grid.replicates)
        return np.sort(replicate * self._grid.size + point)

    def _by_run(self, array: np.ndarray) -> np.ndarray:
        """A result with a row for each run, which holds all its values."""
        return array.reshape(self._runs.size, array.size // self._runs.size)

    def _check_names(self, results: Results) -> None:
        if "computed" in (*results.names(), *results.declared):
            raise ValueError("refine uses the name 'computed'; rename it in the measure")
        known = results.declared | results.arrays
        for name, margin in self._margins.items():
            if name not in known and results.arrays["status"][0, 0] == "ok":  # a failure names none
                raise ValueError(unknown_name("result", name, known))
            if margin and name in results.arrays and results.arrays[name].dtype.kind == "U":
                raise ValueError(f"{name!r} is text, so its margin in by must be 0, not {margin:g}")

    def _guesses_on_borders(self, results: Results, cells: Any) -> np.ndarray:
        shown = self._shown[cells]
        on_border = np.zeros(shown.shape, bool)
        for name in self._margins.keys() & results.arrays.keys():
            values = filled(self._by_run(results.arrays[name])[shown])
            for one, other in _NEIGHBOURS:
                differ = _differ(values[one], values[other], self._margins[name])
                on_border[one] |= differ
                on_border[other] |= differ
        return self._runs[cells][on_border & ~self._computed[cells]]

    def dataset(self, results: Results, attrs: Mapping[str, Any]) -> "xr.Dataset":
        """The whole maps."""
        for name, array in results.arrays.items():
            if name in self._margins:
                results.arrays[name] = self._by_run(array)[self._shown].reshape(array.shape)
        found = results.dataset(attrs)
        computed = found["status"].copy(data=self._computed.reshape(found["status"].shape))
        for other in found.drop_vars(self._margins, errors="ignore").values():
            found[other.name] = other.where(computed, "" if other.dtype.kind == "U" else np.nan)
        return found.assign(computed=computed)


def _cells(lattice: list[np.ndarray]) -> Any:
    return slice(None), *np.ix_(*lattice)


def _differ(one: np.ndarray, other: np.ndarray, margin: float) -> np.ndarray:
    if one.dtype.kind == "U":
        return (one != other).any(axis=-1)
    return ~np.isclose(one, other, rtol=0, atol=margin, equal_nan=True).all(axis=-1)


def _margins(by: Any) -> dict[str, float]:
    """A change of status is a border too."""
    names = [by] if isinstance(by, str) else list(by) if isinstance(by, Iterable) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"by must name one or more of the measure's results, not {by!r:.80}")
    margins = dict(by) if isinstance(by, Mapping) else dict.fromkeys(names, 0.0)
    checked = {k: finite_number(f"by[{k!r}]", x) for k, x in margins.items()}
    return {"status": 0.0} | checked


def _first_pass(
    work: Work, result: "xr.Dataset", lattice: list[np.ndarray]
) -> tuple[Work, "xr.Dataset"]:
    """The coarse cells, as the plain sweep that they are."""
    grid = work.grid
    kept = dict(zip(list(grid.labels)[-2:], lattice, strict=True))
    over = {
        name: {labels[i]: grid.values[name][i] for i in kept.get(name, range(len(labels)))}
        for name, labels in grid.labels.items()
    }
    coarse = Work(work.measure, grid.params, over, grid.replicates, work.seed)
    return coarse, result.drop_vars("computed").isel(kept)
