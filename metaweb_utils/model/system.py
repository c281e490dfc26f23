"""A Model as plain data: what runs, what a store hashes, and what a cluster is sent."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels.tracing.graph import Graph, Input, Record, Term, is_input
from metaweb_utils.model.values import by_name, in_order
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.params import finite_number

MOST_VARIABLES = 2000
_WHOLE = {1.0, 2.0, 3.0, 4.0}  # each of these exponents is worth a compilation of its own


class Form(NamedTuple):
    """All that decides the machine code."""

    equations: Record
    movement: Record | None
    survival: Record | None
    variance: Record | None
    outputs: Record | None
    ramps: tuple[int, ...]  # the parameters that change along straight lines
    n_species: int
    n_parameters: int
    patches_per_block: int  # side by side in one lane, or 0 if the lanes are patches
    jumping: bool
    tangent: bool
    watch: bool  # whether steps must end on the landmarks of the equations

    def ramp_inputs(self, parameter: int) -> tuple[int, int]:
        """The further parameters that hold a ramp's slope, and the time at which it began."""
        first = self.n_parameters + 2 * self.ramps.index(parameter)
        return first, first + 1


class Outputs(NamedTuple):
    """One record gives all the quantities to watch. `places` says which results are whose."""

    record: Record
    places: dict[str, int | slice]  # one result, or one for each species

    def split(self, values: np.ndarray, suffix: str = "") -> dict[str, np.ndarray]:
        """From an array whose last axes are result and patch."""
        return {name + suffix: values[..., place, :] for name, place in self.places.items()}


class System(NamedTuple):
    """All of a Model but its parameters' values and the user's functions themselves."""

    species: tuple[str, ...]
    traits: tuple[str, ...]
    landscape: Landscape
    equations: Record
    movement: Record | None
    n_parameters: int
    threshold: np.ndarray = np.zeros(0)  # of each species
    threshold_interval: float = 1.0
    migrant: float | None = None
    jump_scheme: str = "auto"
    survival: Record | None = None
    variance: Record | None = None
    outputs: Outputs | None = None
    distances: bytes = b""  # of the routes, if a rule reads them; equal Landscapes may differ there

    @property
    def variables(self) -> tuple[str, ...]:
        return self.species + self.traits

    @property
    def patches(self) -> tuple[str, ...]:
        return self.landscape.names

    @property
    def names(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        """In the order that `Values` and `read_start` take them."""
        return self.patches, self.species, self.traits

    @property
    def records(self) -> list[Record]:
        """Those of all the user's functions."""
        rules = self.equations, self.movement, self.survival, self.variance
        return [x for x in (*rules, self.outputs and self.outputs.record) if x]

    def reads(self, kind: int) -> list[int]:
        """The inputs of one kind that any of the user's functions depends on."""
        return [i for record in self.records for i in record.inputs(kind)]

    def form(self, tangent: bool = False, watch: bool = True, ramps: tuple[int, ...] = ()) -> Form:
        """One or two patches would leave lanes idle, so then the lanes are runs."""
        movement = self.movement if len(self.landscape.routes[0]) else None
        jumping = movement is not None and self.migrant is not None
        per_block = len(self.patches) if len(self.patches) <= 2 and not jumping else 0
        return Form(
            equations=self.equations,
            movement=movement,
            survival=self.survival if movement else None,
            variance=self.variance,
            outputs=self.outputs.record if self.outputs else None,
            ramps=ramps,
            n_species=len(self.species),
            n_parameters=self.n_parameters if per_block > 1 or ramps else 0,
            patches_per_block=per_block,
            jumping=jumping,
            tangent=tangent,
            watch=watch,
        )

    def with_whole_exponents(self, table: np.ndarray) -> "System":
        """A copy for these values alone, in which a power such as `x**p.q` becomes products.

        Through exp and log, a power can cost more than all the rest of the equations.
        """

        def fixed(record: Record) -> Record:
            values = {i: set(table[:, i].tolist()) for i in _exponents(record)}
            whole = tuple((i, *x) for i, x in values.items() if len(x) == 1 and x <= _WHOLE)
            return _with_constants(record, whole) if whole else record

        movement = self.movement and fixed(self.movement)
        return self._replace(equations=fixed(self.equations), movement=movement)

    def with_rarity(self, threshold: Any, migrant: Any) -> "System":
        """A copy with this threshold and size of migrant, checked. `...` keeps the present one."""
        threshold = self.threshold if threshold is ... else _thresholds(threshold, self.species)
        migrant = self.migrant if migrant is ... else migrant
        if migrant is not None:
            migrant = finite_number("migrant", migrant, gt=0)
            if self.movement is None:
                raise ValueError("migrant is the size of a jump, and needs a movement rule")
            if migrant <= threshold.max(initial=0):
                raise ValueError(
                    f"migrant must be above the threshold ({threshold.max():g}), not {migrant:g}: "
                    "each one would be removed on arrival"
                )
        return self._replace(threshold=threshold, migrant=migrant)


@functools.lru_cache(maxsize=64)
def _exponents(record: Record) -> list[int]:
    """The parameters to whose power something is raised."""
    nodes = (record.nodes[node[2]] for node in record.nodes if node[0] == "pow")
    return sorted({node[2] for node in nodes if is_input(node, Input.PARAMETERS)})


@functools.lru_cache(maxsize=64)
def _with_constants(record: Record, values: tuple[tuple[int, float], ...]) -> Record:
    graph, known = Graph(), dict(values)

    def given(kind: int, i: int) -> Term | float:
        return known[i] if kind & Input.PARAMETERS and i in known else graph.input(kind, i)

    return graph.record(graph.load(record, given))


def _thresholds(given: Any, species: tuple[str, ...]) -> np.ndarray:
    if isinstance(given, Mapping):
        given = by_name(given, species, "species", "threshold")
    values = in_order("threshold", 0 if given is None else given, "species", species)
    if values.shape not in ((), (len(species),)) or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(
            f"threshold must be one number or {len(species)}, one for each species, "
            f"finite and at least 0, not {given!r:.60}"
        )
    return np.full(len(species), values, float)
