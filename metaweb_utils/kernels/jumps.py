"""Migrants that jump between patches, one at a time or a window's worth at once.

`biomass` is flat here: species s on patch u is at s * stride + u.
"""

from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels.compile import generic, routine
from metaweb_utils.kernels.poisson import PARTS, poisson

# `wait` is the hazard that must still build up before the next jump: a unit exponential draw.
TALLY = np.dtype([("wait", "f8"), *[(n, "i8") for n in ("jumps", "logged", "windows", "samples")]])
LOG_COLUMNS = ("time", "species", "source", "target", "count", "biomass")
_WORTH_A_TABLE = 0.25  # mean jumps along one link in one window


class Migration(NamedTuple):
    """The landscape, the migrants, and the record of what they did."""

    first_neighbour: np.ndarray
    neighbours: np.ndarray
    stride: int
    rate: float  # d / B_m, or 0 if nothing jumps
    migrant: float  # B_m
    window: float  # 0 for exact jumps
    tables: np.ndarray  # see `alias_tables`
    counts: np.ndarray  # scratch, for each neighbour
    arrivals: np.ndarray  # scratch, laid out like biomass
    emptied: np.ndarray  # laid out like biomass: whether the population has ever been zero
    tally: np.ndarray  # one TALLY
    log: np.ndarray  # rows of LOG_COLUMNS; none if no log is kept


@generic
def _note(
    log: Any, tally: Any, time: float, species: int, u: int, v: int, count: int, moved: float
) -> None:
    if tally.logged < len(log) and moved > 0:
        row = log[tally.logged]
        row[0], row[1], row[2], row[3], row[4], row[5] = time, species, u, v, count, moved
        tally.logged += 1


@routine
def jump_once(migration: Migration, biomass: np.ndarray, time: float, rng: Any) -> None:
    """Move one migrant, chosen in proportion to the rates, and draw the next wait."""
    first, stride, tally = migration.first_neighbour, migration.stride, migration.tally[0]
    n_species, n_patches = len(migration.emptied) // stride, len(first) - 1
    running_total, total = migration.arrivals, 0.0
    for species in range(n_species):
        for patch in range(stride):
            if patch < n_patches:
                total += biomass[species * stride + patch] * (first[patch + 1] - first[patch])
            running_total[species * stride + patch] = total
    if total > 0:
        mark, source = rng.random() * total, 0
        for i in range(len(running_total)):
            source += running_total[i] <= mark
        species, patch = divmod(source, stride)
        choice = int(rng.random() * (first[patch + 1] - first[patch]))
        target = migration.neighbours[first[patch] + choice]
        moved = min(migration.migrant, biomass[source])
        biomass[source] -= moved
        biomass[species * stride + target] += moved
        migration.emptied[source] |= biomass[source] == 0
        tally.jumps += 1
        _note(migration.log, tally, time, species, patch, target, 1, moved)
    tally.wait = rng.standard_exponential()


@routine
def jump_window(migration: Migration, biomass: np.ndarray, time: float, rng: Any) -> None:
    """Move a Poisson number of migrants along every link, all at once.

    Large means come from tables. What is left of them, and all small means, are laid end to end
    and counted off by one exponential clock, so that a quiet population needs no random number.
    """
    first, stride, tally = migration.first_neighbour, migration.stride, migration.tally[0]
    arrivals, log, wait, jumps = migration.arrivals, migration.log, tally.wait, 0
    exposure, n_species = migration.rate * migration.window, len(arrivals) // stride
    logging = len(log) > 0
    for patch in range(len(first) - 1):
        neighbours = migration.neighbours[first[patch] : first[patch + 1]]
        for species in range(n_species):
            source = np.uint64(species * stride + patch)
            held = biomass[source]
            mean = exposure * held
            if mean >= _WORTH_A_TABLE:
                parts = int(mean * PARTS)
                mean -= parts / PARTS
                poisson(migration.tables, parts, rng, migration.counts, len(neighbours))
                for k in range(len(neighbours)):
                    count = migration.counts[k]
                    moved = min(count * migration.migrant, held)
                    held, jumps = held - moved, jumps + count
                    arrivals[np.uint64(species * stride + neighbours[k])] += moved
                    if logging:
                        _note(log, tally, time, species, patch, neighbours[k], count, moved)
            wait -= mean * len(neighbours)
            while wait < 0:
                target = neighbours[np.uint32(rng.random() * len(neighbours))]
                moved = min(migration.migrant, held)
                held, jumps = held - moved, jumps + 1
                arrivals[np.uint64(species * stride + target)] += moved
                _note(log, tally, time, species, patch, target, 1, moved)
                wait += rng.standard_exponential()
            biomass[source] = held
            if held == 0:
                migration.emptied[source] = True
    for i in range(len(arrivals)):
        biomass[i] += arrivals[i]
        arrivals[i] = 0.0
    tally.wait = wait
    tally.jumps += jumps
    tally.windows += 1
