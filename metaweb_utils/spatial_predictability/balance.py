"""A drawn community under the paper's equations or a user's: its growth rates, and its Jacobian."""

import functools
import warnings
from typing import Any

import numpy as np

from metaweb_utils.model.model import Model
from metaweb_utils.model.recording import Recorder
from metaweb_utils.model.values import PerPatch, Values, contents
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.spatial_predictability import equations
from metaweb_utils.spatial_predictability.draw import PressCommunity, names
from metaweb_utils.spatial_predictability.inverse import NoResultError
from metaweb_utils.spatial_predictability.jacobian import Jacobian, in_blocks
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.spatial_predictability.slopes import Slopes, complex_step
from metaweb_utils.sweep.fingerprint import Fingerprint

_MOST_RECORDED = 60  # species; the record of a larger web takes seconds to compile
_MOST_TABLED = 100_000  # entries of one parameter, beyond which no record could read them all
_MOST_KEPT = 200
_BALANCED = 1e-8  # a rate that counts as zero, as a share of the terms in it
_recorded: dict[Any, tuple[Slopes | None, Slopes]] = {}


def identify(*functions: Any) -> str:
    """Tells a user's functions apart, also by the globals that they read. This can be slow."""
    return Fingerprint(functions).hex if any(functions) else ""


def jacobian_of(params: Params, drawn: PressCommunity, identity: str = "") -> Jacobian:
    """The Jacobian at the equilibrium. `identity` is from `identify`, if that is already known."""
    if params.jacobian is not None:
        return in_blocks(np.array([params.jacobian]), drawn.linked, drawn.linked)
    return MetaWeb(params, drawn, identity).jacobian()


class MetaWeb:
    """Equation 1 with r chosen to hold X*. Abundances and rates are (patch, species)."""

    def __init__(self, params: Params, drawn: PressCommunity, identity: str = "") -> None:
        self.params, self.drawn = params, drawn
        self._equations = params.equations or equations.lotka_volterra
        self._movement = params.movement or equations.migration
        x = drawn.abundance
        values = {  # each with a row for each patch, or one row for all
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
            _, slots, table = contents(Values(params.parameters, patches, species))
            table = table[drawn.patches] if len(table) > 1 else table
            for name, slot in slots.items():
                own = table[:, slot.places].reshape(-1, *slot.shape)
                values[name] = own.astype(bool) if slot.boolean else own
        self._values, self._columns, width = values, {}, 0
        for name in sorted(values):  # as a record numbers them
            if (size := values[name][0].size) <= _MOST_TABLED:
                self._columns[name], width = slice(width, width + size), width + size
        self._table = np.empty((len(x), width + x.shape[1]))
        for name, columns in self._columns.items():
            self._table[:, columns] = values[name].reshape(len(values[name]), -1)
        self.r, self._x = self._table[:, self._columns["r"]], self._table[:, width:]
        values["r"] = self.r
        self._local, self._routes = self._slopes(identity, width)
        with np.errstate(all="ignore"):
            self._balance()

    @functools.cached_property
    def _web(self) -> FoodWeb:
        return FoodWeb(self.drawn.eats) if self.params.web is None else self.params.web

    def _as_parameters(self, chosen: Any) -> dict[str, Any]:
        values = ((name, self._values[name]) for name in chosen)
        return {name: PerPatch(rows) if len(rows) > 1 else rows[0] for name, rows in values}

    def _slopes(self, identity: str, x: int) -> tuple[Slopes | None, Slopes]:
        """Communities of one size share their records, unless those read `p.web`."""
        identity = identity or identify(self.params.equations, self.params.movement)
        shapes = ((name, v.shape[1:], v.dtype == bool) for name, v in self._values.items())
        key = identity, equations.lotka_volterra, equations.migration, *shapes
        if found := _recorded.get(key) or _recorded.get((key, self._web)):
            return found
        species, patches = self._web.names, tuple(map(str, self.drawn.patches))
        values = Values(self._as_parameters(self._columns), patches, species)
        recorder, r = Recorder(species, (), values, self._web, len(patches)), self._columns["r"]
        local = None
        if len(species) <= _MOST_RECORDED:
            local = Slopes(recorder.equations(self._equations), False, r.start, x)
        found = local, Slopes(recorder.movement(self._movement), True, r.start, x)
        for name in self.params.parameters if local else ():  # such as a misspelt one
            if not any(slopes and slopes.reads(self._columns[name]) for slopes in found):
                warnings.warn(f"the equations do not read the parameter {name!r}", stacklevel=2)
        if len(_recorded) > _MOST_KEPT:
            _recorded.clear()
        _recorded[(key, self._web) if recorder.has_read_web else key] = found
        return found

    def _evaluate(self, x: np.ndarray, slopes: bool = False) -> tuple[np.ndarray, ...]:
        """The rates, their slopes by r, the Jacobians within patches, and all about the routes."""
        self._x[:], count = x, x.shape[1]
        if self._local is not None:
            local = self._local(self._table, np.ones((len(x), 1), bool))[:, 0]
        else:
            rows = ({n: v[k % len(v)] for n, v in self._values.items()} for k in range(len(x)))
            found = zip(x, rows, strict=True)
            local = np.array([complex_step(self._equations, *f, self._web, slopes) for f in found])
        routes = self._routes(self._table, self.drawn.links)
        flows = routes[:, :, :count] * x[:, None]
        rates = local[:, :count] + (flows.swapaxes(0, 1) - flows).sum(axis=1)
        return rates, local[:, count : 2 * count], local[:, 2 * count :], routes

    def rates(self, x: np.ndarray) -> np.ndarray:
        rates, _, _, routes = self._evaluate(x)
        if routes[:, :, : x.shape[1]].min() < 0:
            raise NoResultError("negative movement rate")
        return rates

    def _balance(self) -> None:
        """One step of Newton's method finds r, if it enters the equations as in the paper's."""
        x, r = self.drawn.abundance, self.r
        unbalanced, by_r, _, routes = self._evaluate(x)
        if not np.isfinite(unbalanced).all():
            raise NoResultError("not finite")
        r -= unbalanced / by_r
        speeds = routes[:, :, : x.shape[1]]
        allowed = _BALANCED * (abs(by_r) * (1 + abs(r)) + x * abs(speeds).sum(axis=1))
        self._at_rest = self._evaluate(x, slopes=True)
        if not (abs(self._at_rest[0]) <= allowed).all():
            from scipy.optimize import root  # slow to import

            def excess(guess: np.ndarray) -> np.ndarray:
                r[:] = guess.reshape(x.shape)
                return (self._evaluate(x)[0] / x).ravel()

            excess(root(excess, np.ones(x.size), tol=1e-13).x)
            self._at_rest = self._evaluate(x, slopes=True)
            if not (abs(self._at_rest[0]) <= np.nan_to_num(allowed, posinf=0)).all():
                raise NoResultError("no equilibrium")
        if self._at_rest[3][:, :, : x.shape[1]].min() < 0:
            raise NoResultError("negative movement rate")

    def jacobian(self, x: np.ndarray | None = None) -> Jacobian:
        """J at X*, or at x, less each rate per head on its diagonal.

        At X* those are only the rounding of r. Elsewhere the logarithms of `simulate` need this.
        """
        rates, _, local, routes = self._at_rest if x is None else self._evaluate(x, slopes=True)
        count, (movers, causes) = rates.shape[1], self._routes.pairs
        local = local.reshape(-1, count, count)
        affects: Any = local.any(axis=0)
        affects[movers, causes] = True
        jacobian = in_blocks(local, self.drawn.linked, affects)
        blocks, place = jacobian.blocks, np.zeros((count, count), int)
        place[jacobian.rows, jacobian.columns] = np.arange(len(blocks))
        # A flow leaves its source and reaches its target, and may depend on either.
        here, there = routes[:, :, count:].T.reshape(2, len(movers), *blocks.shape[1:])
        moving = here - there.swapaxes(1, 2)
        np.einsum("ell->el", moving)[:] = there.sum(axis=2) - here.sum(axis=1)
        blocks[place[movers, causes]] += moving
        np.einsum("ill->li", blocks[:count])[:] -= rates / (
            self.drawn.abundance if x is None else x
        )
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
        return Model(self._equations, self._web, self._as_parameters(self._values), **options)
