"""Who eats whom: a web, and the ways to make one or to read one."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import scipy

from metaweb_utils.networks.generators import chain_lengths, draw_niche, random_web, walk_to_niche
from metaweb_utils.networks.value import Summary, Value, frozen, link_matrix, square_matrix
from metaweb_utils.params import checked_names, real_number, unknown_name, whole_number
from metaweb_utils.read.reader import MAX_NODES, Reader

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

Seed = int | np.random.Generator


class FoodWeb(Value):
    """An immutable web, in which `eats[i, j]` means that species i eats (or visits) species j.

    `weights` is laid out like `eats`, and `body_masses` has one entry per species. Either may be
    None, or hold NaN where a value is unknown. `mutualists` names the consumers that the source
    marked as pollinators or seed dispersers. `notes` says what the reader assumed, and `headings`
    what the source called the two ends of a link, such as "prey" and "predator". Those two play no
    part in equality, and are not serialised.
    """

    eats: np.ndarray
    body_masses: np.ndarray | None
    mutualists: tuple[str, ...]
    headings: tuple[str, ...]
    _link_weights: np.ndarray | None

    def __init__(
        self,
        eats: Any,
        names: Iterable[Any] | None = None,
        *,
        weights: Any = None,
        body_masses: Any = None,
        mutualists: Iterable[str] = (),
        notes: Iterable[str] = (),
        headings: Iterable[str] = (),
    ) -> None:
        eats = np.ascontiguousarray(square_matrix(eats, "eats", "species") != 0)
        self._with(
            eats=eats,
            names=checked_names(names, len(eats), "species"),
            body_masses=_measured(body_masses, "body_masses", np.ones(len(eats), dtype=bool)),
            notes=tuple(notes),
            headings=tuple(filter(None, headings)),
            _link_weights=_measured(weights, "weights", eats),
        )
        self._with(mutualists=self.names_of(self.select(mutualists)))

    @classmethod
    def niche(
        cls,
        n_species: int,
        connectance: float,
        seed: Seed = 0,
        *,
        n_basal: int | None = None,
        tolerance: float | None = None,
        allow_isolated: bool = False,
    ) -> Self:
        """A web from the niche model of Williams and Martinez (2000), without cannibals.

        Species come in order of their niche values. The web is redrawn until L / S² is within
        `tolerance` of `connectance` (by default 3% of it, or one link if that is more), every
        species has a link and a food chain down to a basal species, and `n_basal` are basal.
        """
        n_species = whole_number("n_species", n_species, 2, MAX_NODES)
        real_number("connectance", connectance, gt=0, lt=0.5)
        if n_basal is not None:
            n_basal = whole_number("n_basal", n_basal, 1, n_species)
        if tolerance is None:
            tolerance = max(0.03 * connectance, 1 / n_species**2)
        tolerance, rng = real_number("tolerance", tolerance), _generator(seed)
        return cls(draw_niche(n_species, connectance, tolerance, n_basal, rng, allow_isolated)[0])

    @classmethod
    def cascade(cls, n_species: int, connectance: float, seed: Seed = 0) -> Self:
        """A web in which each species eats each earlier one with the same chance.

        `connectance` is the expected L / S². Some species may be left without links.
        """
        return cls(_linked_pairs(n_species, connectance, seed, cascade=True))

    @classmethod
    def random(cls, n_species: int, connectance: float, seed: Seed = 0) -> Self:
        """Like `cascade`, but either species of a pair may be the consumer.

        Such a web has loops, and often no basal species.
        """
        return cls(_linked_pairs(n_species, connectance, seed, cascade=False))

    @property
    def n_species(self) -> int:
        """S, isolated species included."""
        return len(self.eats)

    @property
    def n_links(self) -> int:
        """L, self-links included."""
        return int(np.count_nonzero(self.eats))

    @property
    def connectance(self) -> float:
        """L / S²."""
        return self.n_links / self.n_species**2

    @property
    def weights(self) -> np.ndarray | None:
        """The weight of each link, laid out like `eats`, with 0 where there is no link."""
        if self._link_weights is None:
            return None
        return frozen(link_matrix(np.argwhere(self.eats), self.n_species, self._link_weights))

    @cached_property
    def basal(self) -> np.ndarray:
        """Which species eat nothing, not even themselves."""
        return frozen(np.logical_not(self.eats.any(axis=1)))

    @cached_property
    def top(self) -> np.ndarray:
        """Which species are consumers that no other species eats."""
        return frozen(~self.basal & (self.eats.sum(axis=0) == self.cannibals))

    @property
    def cannibals(self) -> np.ndarray:
        """Which species eat themselves."""
        return self.eats.diagonal()

    @cached_property
    def isolated(self) -> np.ndarray:
        """Which species have no link at all. They also count as basal."""
        return frozen(self.basal & ~self.eats.any(axis=0))

    @cached_property
    def fed(self) -> np.ndarray:
        """Which species are basal, or have a food chain down to a basal species."""
        return frozen(chain_lengths(self.eats, self.basal) > 0)

    @property
    def is_two_level(self) -> bool:
        """Whether there are links, and no consumer is itself eaten, as with plants × animals."""
        return bool(self.eats.any() and not self.eats[:, ~self.basal].any())

    @cached_property
    def trophic_levels(self) -> np.ndarray:
        """1 for a basal species, otherwise 1 + the length of the shortest chain down to one.

        Chains that reach no basal species end in a cannibal or a loop that eats nothing else.
        Those get level 2, as if their missing food were basal, so every level is finite.
        """
        levels = chain_lengths(self.eats, self.basal)
        if (unfed := levels == 0).any():
            among = self.eats[np.ix_(unfed, unfed)]
            _, loop = scipy.sparse.csgraph.connected_components(among, connection="strong")
            eats_outside = (among & (loop[:, None] != loop)).any(axis=1)
            levels[unfed] = 1 + chain_lengths(among, ~np.isin(loop, loop[eats_outside]))
        return frozen(levels)

    @cached_property
    def prey_averaged_levels(self) -> np.ndarray:
        """1 for a basal species, otherwise 1 + the mean level of its prey, also round loops.

        Cannibalism and the links' weights do not count. A species with no food chain down to a
        basal species (see `fed`) has the level NaN, and does not count as anyone's prey.
        """
        prey = self.eats & self.fed & ~np.eye(self.n_species, dtype=bool)
        consumers = self.fed & ~self.basal
        shares = prey[np.ix_(consumers, consumers)] / prey[consumers].sum(axis=1, keepdims=True)
        levels = np.where(self.fed, 1.0, np.nan)
        # Counted from the basal species, whose height is 0, height = 1 + shares @ height.
        levels[consumers] += np.linalg.solve(np.eye(len(shares)) - shares, np.ones(len(shares)))
        return frozen(levels)

    def select(self, names: str | Iterable[str]) -> np.ndarray:
        """A boolean array that marks the named species."""
        wanted = [names] if isinstance(names, str) else list(map(str, names))
        if unknown := [name for name in wanted if name not in self.names]:
            raise ValueError(unknown_name("species", unknown[0], self.names))
        return np.array([name in wanted for name in self.names])

    def names_of(self, chosen: np.ndarray) -> tuple[str, ...]:
        """The names of the species that a boolean array marks."""
        return tuple(self.names[i] for i in np.flatnonzero(chosen))

    def with_basal(self, names: str | Iterable[str]) -> Self:
        """A copy in which the named species eat nothing: for detritus that receives every flow."""
        chosen = self.select(names)
        eats, kept = self.eats & ~chosen[:, None], np.ones_like(chosen)
        return self._copy(eats, kept, ~chosen, "Made basal on request", chosen)

    def without(self, names: str | Iterable[str]) -> Self:
        """A copy without the named species and their links.

        A consumer that loses all its food eats nothing in the copy, and so counts as basal.
        """
        kept = ~self.select(names)
        if not kept.any():
            raise ValueError("a web needs at least one species, and this would remove them all")
        starved = kept & ~self.basal & ~self.eats[:, kept].any(axis=1)
        return self._copy(self.eats, kept, kept, "Left without food, so counted as basal", starved)

    def _copy(self, eats: Any, kept: Any, helping: Any, remark: str, marked: Any) -> Self:
        """The `kept` species with the links `eats`, and a note that names the `marked` ones.

        Only those that are `helping` remain mutualists.
        """
        among, weights, names = np.ix_(kept, kept), self.weights, ", ".join(self.names_of(marked))
        return type(self)(
            eats[among],
            self.names_of(kept),
            weights=None if weights is None else weights[among],
            body_masses=None if self.body_masses is None else self.body_masses[kept],
            mutualists=self.names_of(self.select(self.mutualists) & helping),
            notes=(*self.notes, f"{remark}: {names}.") if marked.any() else self.notes,
            headings=self.headings,
        )

    def rewired(self, rng: Seed) -> Self:
        """A random web with the same species, basal species, cannibals and number of links.

        Each consumer first gets one link that joins it to the basal species, if there are any.
        The rest fall evenly on all free pairs. A two-level web stays so. Weights are dropped.
        """
        rng = np.random.default_rng(rng)
        eats = np.diag(self.cannibals)
        consumers = rng.permutation(np.flatnonzero((self.eats & ~eats).any(axis=1)))
        free = np.zeros_like(eats)
        free[consumers] = self.basal if self.is_two_level else True
        np.fill_diagonal(free, False)
        joined = list(np.flatnonzero(self.basal))
        for consumer in consumers:
            foods = joined or list(np.flatnonzero(free[consumer]))
            eats[consumer, foods[rng.integers(len(foods))]] = True
            if not self.is_two_level:
                joined.append(consumer)
        rest = self.n_links - np.count_nonzero(eats)
        eats.flat[rng.choice(np.flatnonzero(free & ~eats), rest, replace=False)] = True
        return type(self)(
            eats, self.names, body_masses=self.body_masses, mutualists=self.mutualists
        )

    def summary(self) -> Summary:
        """The counts, the basal and the awkward species, and what the reader assumed."""
        others = self.eats & ~np.eye(self.n_species, dtype=bool)
        kind = "two-level network" if self.is_two_level else "food web"
        masses = self.body_masses
        return Summary.of(
            ("Kind", f"{kind}, {self.n_species} species, {self.n_links} links"),
            ("Connectance", f"{self.connectance:.3g} (links / species²)"),
            ("Basal", self._counted(self.basal, 100) or "none"),
            ("Top consumers", self._counted(self.top)),
            ("Highest trophic level", f"{self.trophic_levels.max()} (by the shortest chain)"),
            ("Mutualists", self._counted(self.select(self.mutualists))),
            ("Cannibals", self._counted(self.cannibals)),
            ("Pairs that eat each other", str(np.count_nonzero(others & others.T) // 2 or "")),
            ("Isolated, so counted as basal", self._counted(self.isolated)),
            ("No chain to a basal species", self._counted(~self.fed)),
            ("Weights", "" if self.weights is None else "kept"),
            ("Body masses", "" if masses is None else f"{np.isfinite(masses).sum()} species"),
            *(("Assumed", note) for note in self.notes),
            *(("Check", doubt) for doubt in self._doubts(others)),
        )

    def _doubts(self, others: np.ndarray) -> Iterator[str]:
        if not self.basal.any():
            yield "No species is basal. Name the producers with web.with_basal([...])."
        sinks = (others.sum(axis=1) >= 0.9 * (self.n_species - 1)) & others.any(axis=0)
        for name in self.names_of(sinks & (self.n_species >= 10))[:3]:
            yield (
                f"{name} eats nearly every species. If those links are flows to detritus, "
                f"drop them with web.with_basal({name!r})."
            )
        if self.body_masses is not None:
            consumer, resource = self.body_masses[np.argwhere(others).T]
            if (smaller := (consumer < resource).sum()) > 3 * (consumer > resource).sum():
                yield (
                    f"In {smaller} of {len(consumer)} links the consumer is the lighter species. "
                    "Unless they are parasites or herbivores, the web may be upside down."
                )

    def to_array(self) -> np.ndarray:
        """The matrix as `read_web` takes it: columns eat rows, so the transpose of `eats`.

        It holds the weights if all are known and positive, and otherwise 0 and 1.
        """
        weighted = self._link_weights is not None and (self._link_weights > 0).all()
        return np.array(self.weights if weighted else self.eats.astype(int)).T

    def to_frame(self) -> "pd.DataFrame":
        """`to_array` with the species' names: a row is a resource, and a column a consumer."""
        import pandas as pd

        return pd.DataFrame(self.to_array(), index=list(self.names), columns=list(self.names))

    def to_networkx(self) -> "nx.DiGraph":
        """A graph with edges from resource to consumer, and `weight`, `body_mass`, `mutualist`."""
        import networkx as nx

        graph = nx.DiGraph()
        graph.add_nodes_from(self.names)
        links = [(self.names[j], self.names[i]) for i, j in np.argwhere(self.eats)]
        graph.add_edges_from(links)
        nx.set_edge_attributes(graph, _known(links, self._link_weights), "weight")
        nx.set_node_attributes(graph, _known(self.names, self.body_masses), "body_mass")
        nx.set_node_attributes(graph, dict.fromkeys(self.mutualists, True), "mutualist")
        return graph

    def to_dict(self) -> dict[str, Any]:
        """The web, ready for JSON. Each link is [consumer, resource], as positions in `names`."""
        return {
            "names": list(self.names),
            "links": np.argwhere(self.eats).tolist(),
            "weights": _json_numbers(self._link_weights),
            "body_masses": _json_numbers(self.body_masses),
            "mutualists": list(self.mutualists),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        links, count, weights = data["links"], len(data["names"]), data.get("weights")
        if weights is not None:
            weights = link_matrix(links, count, np.array(weights, dtype=float))
        return cls(
            link_matrix(links, count),
            data["names"],
            weights=weights,
            body_masses=data.get("body_masses"),
            mutualists=data.get("mutualists", ()),
        )

    @classmethod
    def _convert(cls, value: Any) -> "FoodWeb":
        if not isinstance(value, str | os.PathLike):
            kind = type(value).__name__
            raise ValueError(f"web must be a FoodWeb or a path; pass the {kind} through read_web")
        return read_web(value)

    def __repr__(self) -> str:
        return f"FoodWeb({self.n_species} species, {self.n_links} links)"


def read_web(
    source: Any,
    *,
    flip: bool | None = None,
    layout: Literal["links", "two-level links", "diets", "matrix", "two-level"] | None = None,
    columns: tuple[str, ...] | None = None,
    match: Literal["name", "position", "similar", "merge"] | None = None,
    name: str | None = None,
    nodes: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip: str | Iterable[str] | None = None,
    keep: str | Iterable[str] | None = None,
) -> FoodWeb:
    """Read a web from a file, a DataFrame, an array or a networkx graph.

    A file may be delimited text, Excel, GraphML, GML, Pajek, SCOR, Matrix Market or R data.

    By default links run from the eaten to the eater: in a matrix **the columns eat the rows**,
    `to` eats `from`, and a graph's edges point at the consumer. `flip=True` turns that round.
    Look at `web.summary()`, which lists the basal species and all that was assumed.
    Where links or names may have been lost, there is also a warning.

    A source that is broken or ambiguous raises ValueError, which names the argument to give:

    layout: a list of "links", of "two-level links" (its two columns are different species) or of
        "diets" (a row names several foods); a "matrix", or a "two-level" one.
    columns: a link list's (resource, consumer) or (resource, consumer, weight) headings.
    match: whether a matrix's rows and columns pair up by "name", "similar" name or "position".
        "merge" is like "name", but rows or columns with one label become one species.
    name: which web to take from a file that holds several.
    nodes: a table with a row per species, for body masses, names and species without links.
    sheet: which sheet of a workbook to read.
    encoding, decimal: of a text file.
    skip: species, rows, columns, types of link or texts of cells to leave out.
    keep: the same, to take as species or links although the reader doubts them.
    """
    # pandas and networkx are slow to import, and most runs read no file.
    from metaweb_utils.read.web.sources import read_one

    reader = Reader(flip, layout, columns, match, name, nodes, sheet, encoding, decimal, skip, keep)
    if isinstance(source, FoodWeb):
        if not (flip or reader.skip or nodes is not None):
            return source
        source = source.to_networkx()
    return FoodWeb(**read_one(source, reader))


SHARED_ARGUMENTS = inspect.signature(read_web).parameters.keys() - {"source", "name"}


def read_webs(path: str | os.PathLike[str], **arguments: Any) -> dict[str, FoodWeb]:
    """Every web in a folder and its subfolders, or in a file that holds several, by name.

    The `arguments` are those of `read_web`, and apply to each web. Whatever cannot be read as a
    web is left out, with a warning that says why. If nothing can, that is a ValueError.
    """
    from metaweb_utils.read.web.sources import read_all

    if unknown := arguments.keys() - SHARED_ARGUMENTS:
        raise TypeError(f"read_webs takes no argument {unknown.pop()!r}")
    webs, refused = read_all(path, Reader(**arguments))
    if refused:
        reasons = "\n".join(map(": ".join, refused.items()))
        warnings.warn(f"Left out of {path}:\n{reasons}", stacklevel=2)
    return {name: FoodWeb(**web) for name, web in webs.items()}


def niche_web(
    n_species: int, connectance: float, tolerance: float, n_basal: int, rng: np.random.Generator
) -> tuple[FoodWeb, np.ndarray]:
    """A niche web together with its niche values, for a model whose rates depend on them."""
    try:
        eats, niche = draw_niche(n_species, connectance, tolerance, n_basal, rng)
    except ValueError:
        # A niche web's basal species grow in number only as log S, so a large one never has S/6.
        if not (walked := walk_to_niche(n_species, connectance, tolerance, n_basal, rng)):
            raise
        eats, niche = walked
    return FoodWeb(eats), niche


def _generator(seed: Seed) -> np.random.Generator:
    given = isinstance(seed, np.random.Generator)
    return np.random.default_rng(seed if given else whole_number("seed", seed, 0))


def _linked_pairs(n_species: int, connectance: float, seed: Seed, cascade: bool) -> np.ndarray:
    n_species = whole_number("n_species", n_species, 2, MAX_NODES)
    most = (n_species - 1) / (2 * n_species)
    if real_number("connectance", connectance) > most:
        raise ValueError(
            f"connectance must be at most {most:g}, at which every pair of {n_species} species "
            f"is linked, not {connectance!r}"
        )
    return random_web(n_species, connectance / most, cascade, _generator(seed))


def _measured(values: Any, name: str, where: np.ndarray) -> np.ndarray | None:
    """The entries of `values` that `where` marks, or None if none is known."""
    if values is None:
        return None
    array = np.asarray(values, dtype=float)
    if array.shape != where.shape:
        raise ValueError(f"{name} must have shape {where.shape}, not {array.shape}")
    array = array[where]
    if (np.isinf(array) | (array < 0)).any():
        raise ValueError(f"{name} must be finite and not negative, or NaN where unknown")
    return None if np.isnan(array).all() else array


def _json_numbers(values: np.ndarray | None) -> list[float | None] | None:
    return None if values is None else [None if np.isnan(x) else x for x in values.tolist()]


def _known(keys: Iterable[Any], values: np.ndarray | None) -> dict[Any, float]:
    pairs = zip(keys, _json_numbers(values) or (), strict=False)
    return {key: value for key, value in pairs if value is not None}
