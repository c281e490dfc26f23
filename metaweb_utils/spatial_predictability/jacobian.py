"""A drawn community under the paper's equations or a user's: its Jacobian, true and misjudged."""

import functools
import warnings
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from metaweb_utils.kernels.calls import addresses, call, row
from metaweb_utils.kernels.compile import kernel
from metaweb_utils.kernels.lanes import WIDTH, splat, store
from metaweb_utils.kernels.sparse_lu import bits
from metaweb_utils.kernels.tracing.derivative import dependence, differentiate
from metaweb_utils.kernels.tracing.graph import Graph, Input, Record, Term
from metaweb_utils.kernels.tracing.machine_code import Function
from metaweb_utils.model.model import Model
from metaweb_utils.model.recording import Recorder
from metaweb_utils.model.values import PerPatch, Slot, Values
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.spatial_predictability import equations
from metaweb_utils.spatial_predictability.draw import PressCommunity, names
from metaweb_utils.spatial_predictability.inverse import Copies, Jacobian, NoResultError
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.sweep.fingerprint import Fingerprint
from metaweb_utils.sweep.measures import check_interrupt, off_turn
from metaweb_utils.sweep.seeds import stream

_ENDS = Input.STATE, Input.THERE
_END_OF = {Input.PARAMETER: Input.STATE, Input.THERE_PARAMETER: Input.THERE}
_TINY = 1e-100  # an imaginary step, whose square is lost beside any rate
_MOST_RECORDED = 60  # species; the record of a larger web takes seconds to compile
_MOST_TABLED = 100_000  # entries of one parameter, beyond which no record could read them all
_MOST_KEPT = 200
_BALANCED = 1e-8  # a rate that counts as zero, as a share of the terms in it
_recorded: dict[Any, Any] = {}


class Slopes:
    """A record and its derivatives, as machine code: see `_of_equations` and `_of_movement`.

    A Model takes far longer to make than a community takes to score, so this is made once for each
    size. It reads a table with a row for each patch: the parameters, and then the abundances.
    """

    def __init__(self, record: Record, slots: dict[str, Slot], moving: bool) -> None:
        # Numbered by first use, the inputs are the same for any number of patches.
        first, graph = [*range(-len(record.outputs), 0), *slots["r"].numbers], Graph()
        places = {column: k for k, column in enumerate(first)}

        def given(kind: Any, index: int) -> Term:
            if kind in _ENDS:
                return graph.input(kind, index)
            if kind == Input.TOTAL_WEIGHT:
                raise ValueError("this paper's movement rule cannot read p.total_weight")
            if kind not in _END_OF:
                raise ValueError("these equations change with time, so they have no equilibrium")
            return graph.input(_END_OF[kind], places.setdefault(index, len(places)))

        self._code, self.pairs = _compiled(graph.record(graph.load(record, given)), moving)
        self.columns = np.array(list(places))

    def __call__(self, table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Results (patch, destination, result), which are 0 wherever they are not `wanted`."""
        return _evaluate(*self._code, self.columns, table, wanted)


@functools.lru_cache(maxsize=64)
def _compiled(record: Record, moving: bool) -> tuple[tuple[np.ndarray, int, int], np.ndarray]:
    graph = Graph()
    results, pairs = (_of_movement if moving else _of_equations)(graph, record)
    code = Function(graph.record(results), _ENDS, between=check_interrupt)
    return (addresses(code), len(results), code.scratch + 1), np.array(pairs, int).reshape(-1, 2).T


def _of_equations(graph: Graph, record: Record) -> tuple[list[Any], list[Any]]:
    """The rates, their slopes if every r rises alike, and the Jacobian row by row."""
    species = range(len(record.outputs))
    rates, by_r = _along(graph, record, Input.STATE, range(len(species), 2 * len(species)))
    if graph.term(0) in by_r:
        raise ValueError(
            "each species' equation must read its growth rate in p.r, which is chosen to hold the "
            "drawn equilibrium. To score equations with no such rate, use spatial.score"
        )
    slopes = _slopes(graph, record, Input.STATE)
    return [*rates, *by_r, *(slopes.get((i, j), 0) for i in species for j in species)], []


def _of_movement(graph: Graph, record: Record) -> tuple[list[Any], list[Any]]:
    """The flows. Then, for each (mover, cause), the flow's slope here and there."""
    speeds = graph.load(record)
    flows = [v * graph.input(Input.STATE, i) for i, v in enumerate(speeds)]
    here, there = (_slopes(graph, graph.record(flows), end) for end in _ENDS)
    pairs = sorted(here | there)
    return [*flows, *(end.get(pair, 0) for end in (here, there) for pair in pairs)], pairs


def _along(graph: Graph, record: Record, end: int, inputs: Any) -> tuple[list[Term], list[Term]]:
    check_interrupt()
    return differentiate(graph, record, lambda kind, k: kind == end and k in inputs)


def _slopes(graph: Graph, record: Record, end: int) -> dict[tuple[int, int], Term]:
    """The derivative of result i by abundance j, wherever it may differ from 0."""
    species = range(len(record.outputs))
    masks = enumerate(dependence(record, end))
    pairs = [(i, j) for i, mask in masks for j in bits(mask % 2 ** len(species))]
    if all(i == j for i, j in pairs):  # then one pass finds them all
        together = _along(graph, record, end, species)[1]
        return {(i, i): together[i] for i, _ in pairs}
    columns = {j: _along(graph, record, end, [j])[1] for j in sorted({j for _, j in pairs})}
    return {(i, j): columns[j][i] for i, j in pairs}


def complex_step(
    function: Any, x: np.ndarray, values: dict[str, Any], web: Any, with_jacobian: bool
) -> np.ndarray:
    """What `_of_equations` gives on one patch, for a web that is too large to record.

    The imaginary part of f(x + ih) is h f'(x), with no difference to lose digits in.
    """
    p = SimpleNamespace(web=web, **{n: v if v.dtype == bool else v + 0j for n, v in values.items()})

    def rates(x: np.ndarray, r: np.ndarray = p.r) -> np.ndarray:
        check_interrupt()
        p.r = r
        found = function(x + 0j, p)
        return (found if isinstance(found, np.ndarray) else np.hstack(found)).reshape(len(x))

    limit = f"The equations of {len(x)} species must be smooth, and work on complex numbers"
    try:
        at_x = rates(x, p.r + _TINY * 1j)
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{limit}; with fewer species you get a fuller message: {error}") from None
    if not with_jacobian:
        return np.append(at_x.real, at_x.imag / _TINY)
    jacobian = np.transpose([rates(x + _TINY * 1j * unit).imag for unit in np.eye(len(x))]) / _TINY
    step = 1e-6 * x * np.sin(np.arange(1, len(x) + 1))
    missed = abs((rates(x + step) - rates(x - step)).real / 2 - jacobian @ step)
    if (missed > 1e-3 * (abs(jacobian) @ abs(step)) + 1e-12 * abs(at_x.real)).any():
        raise ValueError(f"{limit}, as abs does not")
    return np.concatenate([at_x.real, at_x.imag / _TINY, jacobian], axis=None)


@kernel
def _evaluate(code: Any, n_results: int, n_spare: int, read: Any, table: Any, wanted: Any) -> Any:
    n_patches, n_inputs = len(table), len(read)
    here, there = np.zeros((n_patches // WIDTH + 1, n_inputs, WIDTH)), np.zeros((n_inputs, WIDTH))
    lanes, scratch = np.empty((n_results, WIDTH)), np.empty((n_spare, WIDTH))
    results = np.zeros((*wanted.shape, n_results))
    for patch, k in np.ndindex(n_patches, n_inputs):
        here[patch // WIDTH, k, patch % WIDTH] = table[patch, read[k]]
    for target in range(wanted.shape[1]):
        for k in range(n_inputs):
            store(there[k], splat(table[target, read[k]]))
        for patch in range(n_patches):
            if patch % WIDTH == 0:
                inputs = row(here[patch // WIDTH], 0)
                call(code[0], inputs, row(there, 0), inputs, row(lanes, 0), row(scratch, 0))
            for k in range(n_results if wanted[patch, target] else 0):
                results[patch, target, k] = lanes[k, patch % WIDTH]
    return results


def identify(*functions: Any) -> str:
    """Tells a user's functions apart, also by the globals that they read. This can be slow."""
    return Fingerprint(functions).hex if any(functions) else ""


def jacobian_of(params: Params, drawn: PressCommunity, identity: str = "") -> Jacobian:
    """The Jacobian at the equilibrium. `identity` is from `identify`, if that is already known."""
    if params.jacobian is not None:
        return in_blocks(np.array([params.jacobian]), drawn.linked)
    return MetaWeb(params, drawn, identity).jacobian()


def in_blocks(local: np.ndarray, linked: np.ndarray, affects: Any = False) -> Jacobian:
    """From the effects (patch, species, species) within patches, and any other pairs' blocks."""
    own, affects = np.eye(len(linked), dtype=bool), affects | local.any(axis=0)
    others = (affects | affects.T) & ~(own | linked)
    rows, columns = np.divmod(np.flatnonzero([own, linked, others]) % own.size, len(own))
    blocks = np.zeros((len(rows), len(local), len(local)))
    np.einsum("ell->le", blocks)[:] = local[:, rows, columns]
    return Jacobian(blocks, rows, columns)


def misjudged(
    true: Jacobian, linked: np.ndarray, left: np.ndarray, params: Params, rng: Any, sizes: Any
) -> Copies:
    """A copy of J for each F in `sizes`. One uniform draw decides an entry's error at any F.

    One replicate errs the same way on a link whatever the equations, and whichever other patches
    are `left`. So the entries that only changed equations have are drawn last. Variables beyond
    those of `linked` are traits, whose effects do not count as interactions.
    """
    errors, whole, n = stream(rng, "events"), len(left) + params.patches_lost, true.rows.max() + 1
    chance, by_patch = np.full(true.blocks.shape, np.nan), 0 * left if params.shared_error else left
    pairs = n + np.flatnonzero(np.maximum(true.rows, true.columns)[n:] < len(linked))
    n_links, within = np.count_nonzero(linked), np.einsum("ell->el", chance)
    within[pairs[:n_links]] = errors.random((n_links, whole))[:, by_patch]
    if params.error_on == "all":
        chance[:n] = errors.random((n, whole, whole))[:, left[:, None], left]
    within[pairs[n_links:]] = errors.random((len(pairs) - n_links, whole))[:, by_patch]
    if params.error_on == "all" and (rest := np.isnan(chance) & (true.blocks != 0)).any():
        chance[rest] = errors.random(2 * (len(left), n))[:, true.rows, :, true.columns][rest]
    places, largest = np.flatnonzero(~np.isnan(chance)), np.array(sizes)[:, None]
    factors = equations.error(chance.take(places), largest, params.unbiased_error)
    return Copies(true, places, true.blocks.take(places) * np.where(largest == 1, 1, factors))


class _Terms(NamedTuple):
    """Equation 1 at one state. Each array has the patch first."""

    rates: np.ndarray
    by_r: np.ndarray  # their slopes if every r rises alike
    within: np.ndarray  # each patch's Jacobian without movement, row by row
    flows: np.ndarray  # (source, target, species)
    flow_slopes: np.ndarray  # by the abundances at the source, and then by those at the target

    def checked(self) -> Self:
        if self.flows.min() < 0:
            raise NoResultError("negative movement rate")
        return self


class MetaWeb:
    """Equation 1 with r chosen to hold X*. Abundances and rates are (patch, species)."""

    def __init__(self, params: Params, drawn: PressCommunity, identity: str = "") -> None:
        self.params, self.drawn, x = params, drawn, drawn.abundance
        self._equations = params.equations or equations.lotka_volterra
        self._movement = params.movement or equations.migration
        self._values = {  # each with a row for each patch, or one row for all
            "r": np.ones(x.shape),
            "s": drawn.s,
            "a": drawn.a,
            "eats": drawn.eats[None],
            "m": drawn.m,
            "marker": np.eye(len(x)),
            "coupling": np.array([params.coupling]),
        }
        if params.parameters:
            species, patches = names(params)
            given = Values(params.parameters, patches, species)
            slots, table = given.slots, given.table
            table = table[drawn.patches] if len(table) > 1 else table
            for name, slot in slots.items():
                own = table[:, slot.places].reshape(-1, *slot.shape)
                self._values[name] = own.astype(bool) if slot.boolean else own
        slots, self._local, self._routes = self._slopes(identity)
        self._table = np.empty((len(x), max(slots.values()).places.stop + x.shape[1]))
        for name, slot in slots.items():
            self._table[:, slot.places] = self._values[name].reshape(-1, len(slot.numbers))
        self.r = self._values["r"] = self._table[:, slots["r"].places]
        self._at_rest = self._balance()

    @functools.cached_property
    def _web(self) -> FoodWeb:
        return FoodWeb(self.drawn.eats) if self.params.web is None else self.params.web

    def _parameters(self, largest: float = np.inf) -> dict[str, Any]:
        chosen = ((name, rows) for name, rows in self._values.items() if rows[0].size <= largest)
        return {name: PerPatch(rows) if len(rows) > 1 else rows[0] for name, rows in chosen}

    def _slopes(self, identity: str) -> tuple[dict[str, Slot], Slopes | None, Slopes]:
        """Communities of one size share their records, unless those read `p.web`."""
        identity = identity or identify(self.params.equations, self.params.movement)
        shapes = ((name, v.shape[1:], v.dtype == bool) for name, v in self._values.items())
        key = identity, equations.lotka_volterra, equations.migration, *shapes
        if found := _recorded.get(key) or _recorded.get((key, self._web)):
            return found
        species, patches = self._web.names, tuple(map(str, self.drawn.patches))
        values = Values(self._parameters(_MOST_TABLED), patches, species)
        recorder, local = Recorder(species, (), values, self._web, distances=False), None
        slots = recorder.slots
        routes = Slopes(recorder.movement(self._movement), slots, moving=True)
        if len(species) <= _MOST_RECORDED:
            local = Slopes(recorder.equations(self._equations), slots, moving=False)
            for name in self.params.parameters:  # such as a misspelt one
                if {*local.columns, *routes.columns}.isdisjoint(slots[name].numbers):
                    warnings.warn(f"the equations do not read the parameter {name!r}", stacklevel=2)
        if len(_recorded) > _MOST_KEPT:
            _recorded.clear()
        _recorded[(key, self._web) if recorder.has_read_web else key] = slots, local, routes
        return slots, local, routes

    def _evaluate(self, x: np.ndarray, slopes: bool = False) -> _Terms:
        count, values = x.shape[1], self._values
        self._table[:, -count:] = x
        if self._local is not None:
            local = self._local(self._table, np.ones((len(x), 1), bool))[:, 0]
        else:
            rows = ({name: v[k % len(v)] for name, v in values.items()} for k in range(len(x)))
            with off_turn():
                found, web = zip(x, rows, strict=True), self._web
                local = np.array([complex_step(self._equations, *f, web, slopes) for f in found])
        routes = self._routes(self._table, self.drawn.links)
        flows = routes[:, :, :count]
        rates = local[:, :count] + (flows.swapaxes(0, 1) - flows).sum(axis=1)
        by_r, within = local[:, count : 2 * count], local[:, 2 * count :]
        return _Terms(rates, by_r, within, flows, routes[:, :, count:])

    def rates(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate(x).checked().rates

    @np.errstate(all="ignore")
    def _balance(self) -> _Terms:
        """One step of Newton's method finds r, if it enters the equations as in the paper's."""
        x, r = self.drawn.abundance, self.r
        first = self._evaluate(x)
        if not np.isfinite(first.rates).all():
            raise NoResultError("not finite")
        r -= first.rates / first.by_r
        allowed = _BALANCED * (abs(first.by_r) * (1 + abs(r)) + abs(first.flows).sum(axis=1))
        at_rest = self._evaluate(x, slopes=True)
        if not (abs(at_rest.rates) <= allowed).all():

            def excess(guess: np.ndarray) -> np.ndarray:
                r[:] = guess.reshape(x.shape)
                return (self._evaluate(x).rates / x).ravel()

            excess(scipy.optimize.root(excess, np.ones(x.size), tol=1e-13).x)
            at_rest = self._evaluate(x, slopes=True)
            if not (abs(at_rest.rates) <= np.nan_to_num(allowed, posinf=0)).all():
                raise NoResultError("no equilibrium")
        return at_rest.checked()

    def jacobian(self, x: np.ndarray | None = None) -> Jacobian:
        """J at X*, or at x, less each rate per head on its diagonal.

        At X* those are only the rounding of r. Elsewhere the logarithms of `simulate` need this.
        """
        terms = self._at_rest if x is None else self._evaluate(x, slopes=True)
        per_head = terms.rates / (self.drawn.abundance if x is None else x)
        count, (movers, causes) = per_head.shape[1], self._routes.pairs
        affects = np.zeros((count, count), bool)
        affects[movers, causes] = True
        jacobian = in_blocks(terms.within.reshape(-1, count, count), self.drawn.linked, affects)
        blocks, place = jacobian.blocks, np.zeros((count, count), int)
        place[jacobian.rows, jacobian.columns] = np.arange(len(blocks))
        # A flow leaves its source and reaches its target, and may depend on either.
        here, there = terms.flow_slopes.T.reshape(2, len(movers), *blocks.shape[1:])
        moving = here - there.swapaxes(1, 2)
        np.einsum("ell->el", moving)[:] = there.sum(axis=2) - here.sum(axis=1)
        blocks[place[movers, causes]] += moving
        np.einsum("ill->li", blocks[:count])[:] -= per_head
        if not np.isfinite(blocks).all():
            raise NoResultError("not finite")
        return jacobian

    def model(self) -> Model:
        """The same as a Model."""
        params, left = self.params, self.drawn.patches
        landscape = params.landscape
        if landscape is None or params.patches_lost:
            landscape = Landscape(self.drawn.links, np.take(names(params)[1], left))
        options: Any = {"landscape": landscape, "movement": self._movement}
        return Model(self._equations, self._web, self._parameters(), **options)
