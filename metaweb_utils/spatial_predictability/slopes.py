"""The rates of a pair of functions and their exact derivatives, on all patches at once.

A Model takes far longer to make than a community takes to score. So the functions are recorded and
compiled once for each size, and every community supplies only its numbers.
"""

import functools
from types import SimpleNamespace
from typing import Any

import numpy as np

from metaweb_utils.kernels.calls import addresses, call, row
from metaweb_utils.kernels.compile import kernel
from metaweb_utils.kernels.lanes import WIDTH, splat, store
from metaweb_utils.kernels.sparse_lu import bits
from metaweb_utils.kernels.tracing.derivative import dependence, differentiate
from metaweb_utils.kernels.tracing.graph import Graph, Input, Record, Term
from metaweb_utils.kernels.tracing.machine_code import Function
from metaweb_utils.model.values import Slot
from metaweb_utils.sweep.measures import check_interrupt

_ENDS = Input.STATE, Input.THERE
_END_OF = {Input.PARAMETER: Input.STATE, Input.THERE_PARAMETER: Input.THERE}
_TINY = 1e-100  # an imaginary step, whose square is lost beside any rate


class Slopes:
    """A record and its derivatives, as machine code: see `_of_equations` and `_of_movement`.

    It reads a table with a row for each patch, which holds the parameters in their `slots` and then
    the abundances.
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
