"""Which patches exchange migrants."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import scipy

from metaweb_utils.networks.value import Summary, Value, frozen, link_matrix, square_matrix
from metaweb_utils.params import as_numbers, checked_names, finite_number, real_number, whole_number
from metaweb_utils.read.reader import MAX_NODES, Alert, Reader, check_size, naming, warn_of

if TYPE_CHECKING:
    import networkx as nx

EARTH_RADIUS_KM = 6371.0088


class Landscape(Value):
    """Immutable patches, in which `links[u, v]` means that there is a route from u to v.

    Routes go both ways with weight 1, unless the landscape comes from `weighted` or `decaying`.
    No patch is its own neighbour: the diagonal is ignored.

    `distances` holds the distances that the landscape was made from, or is None. They are not
    weights. Like `notes`, which says what a reader assumed, they play no part in equality. Only
    those along the `routes` are serialised, as `route_distances`.
    """

    links: np.ndarray
    distances: np.ndarray | None = None
    route_distances: np.ndarray | None = None
    _route_weights: np.ndarray | None = None

    def __init__(self, links: Any, names: Iterable[Any] | None = None) -> None:
        matrix = square_matrix(links, "landscape", "patches").copy()
        np.fill_diagonal(matrix, 0)
        names = checked_names(names, len(matrix), "patch")
        if (weighted := (matrix != 0) & (matrix != 1)).any():
            u, v = np.argwhere(weighted)[0]
            raise ValueError(
                f"landscape has {matrix[u, v]:g} between {names[u]!r} and {names[v]!r}: give a "
                "dispersal distance if these are distances, or 0 and 1 (matrix > 0) if not. "
                "Landscape.weighted takes weights, as from_file does with values='weights'"
            )
        if (one_way := matrix > matrix.T).any():
            u, v = np.argwhere(one_way)[0]
            raise ValueError(
                f"landscape links {names[u]!r} to {names[v]!r} but not back; the models move "
                "migrants both ways, so give a symmetric matrix or an undirected graph. "
                "Landscape.weighted takes one-way routes, as from_graph does with weight='weight' "
                "and from_file with values='weights'"
            )
        self._with(links=np.ascontiguousarray(matrix != 0), names=names)

    @classmethod
    def ring(cls, n: int) -> Self:
        """`n` patches in a circle, each linked to the next."""
        return cls._both_ways(np.roll(np.eye(_count(n), dtype=bool), 1, axis=1))

    @classmethod
    def chain(cls, n: int) -> Self:
        """`n` patches in a line, each linked to the next."""
        return cls._both_ways(np.eye(_count(n), k=1, dtype=bool))

    @classmethod
    def star(cls, n: int) -> Self:
        """`n` patches in all, of which the first is linked to each of the others."""
        return cls._both_ways(np.tile(np.arange(_count(n)) == 0, (n, 1)))

    @classmethod
    def complete(cls, n: int) -> Self:
        """`n` patches, each linked to all the others."""
        return cls(np.ones((_count(n), n), dtype=bool))

    @classmethod
    def grid(cls, rows: int, columns: int) -> Self:
        """A rectangle of patches, numbered row by row, each linked to up to four neighbours."""
        count = whole_number("rows", rows, 1) * whole_number("columns", columns, 1)
        check_size(count, "patches")
        below, beside = np.eye(count, k=columns, dtype=bool), np.eye(count, k=1, dtype=bool)
        return cls._both_ways(below | beside & (np.arange(count) % columns > 0))

    @classmethod
    def _both_ways(cls, links: np.ndarray, names: Iterable[Any] | None = None) -> Self:
        return cls(links | links.T, names)

    @classmethod
    def weighted(cls, matrix: Any, names: Iterable[Any] | None = None) -> Self:
        """From weights: `matrix[u, v]` weighs the route from u to v, and 0 means that it is closed.

        It may differ from `matrix[v, u]`. The diagonal is ignored, whatever it holds. A DataFrame's
        rows and columns pair up by their labels, and a route that it lacks is closed.
        """
        return cls._made("weights", matrix, names)

    @classmethod
    def decaying(
        cls,
        scale: float,
        *,
        coordinates: Any = None,
        distances: Any = None,
        reach: float = np.inf,
        names: Iterable[Any] | None = None,
    ) -> Self:
        """Routes whose weights fall with distance, as exp(-distance / scale).

        Give either `coordinates`, as for `from_coordinates`, or `distances`. Those are a matrix,
        or a landscape that kept its distances, whose links are then the only routes. Patches
        that are further apart than `reach` have no route.
        """
        scale = finite_number("scale", scale, gt=0)
        if (coordinates is None) == (distances is None):
            raise ValueError("give either coordinates= or distances=")
        if isinstance(distances, Landscape):
            patches, linked = distances, distances.links
        else:
            kind, given = ("points", coordinates) if distances is None else ("distances", distances)
            patches, linked, names = cls._made(kind, given, names), np.array(True), None
        if (matrix := patches.distances) is None:
            raise ValueError("that landscape has no distances; give coordinates= or a matrix")
        weights = np.exp(matrix / -scale) * (linked & _within(matrix, reach, "reach"))
        names = patches.names if names is None else names
        return cls._made("weights", weights, names, patches.notes)._keeping(matrix)

    @classmethod
    def from_matrix(cls, matrix: Any, distance: float | None = None) -> Self:
        """From 0/1 links or, given a dispersal `distance`, from the distances between patches."""
        return cls._made("links" if distance is None else "distances", matrix, None, [], distance)

    @classmethod
    def from_graph(cls, graph: "nx.Graph", weight: Any = ...) -> Self:
        """From a networkx graph, in which every edge is a link.

        `weight` names the edges' attribute that weighs the routes, and an edge without it weighs 1.
        With None, any weights are ignored. So they are by default, but with a warning.
        """
        import networkx as nx

        check_size(len(graph), "patches")
        if weight not in (..., None):
            if weight != "weight" and not nx.get_edge_attributes(graph, weight):
                raise ValueError(f"no edge of the graph has the attribute {weight!r}")
            edges = [value for *_, value in graph.edges(data=weight, default=1)]
            as_numbers(edges, f"the edges' attribute {weight!r} must hold numbers")
            return cls.weighted(nx.to_numpy_array(graph, weight=weight), graph)
        links = nx.to_numpy_array(graph, dtype=bool, weight=None, multigraph_weight=max)
        lost = weight is ... and any(w != 1 for *_, w in graph.edges(data="weight", default=1))
        note = Alert(
            "The graph's weights are ignored. Landscape.from_graph(graph, weight='weight') keeps "
            "them, and weight=None drops them without this warning."
        )
        return cls._made("links", links, graph, [note] * lost)

    @classmethod
    def from_coordinates(
        cls, coordinates: Any, distance: float | None, names: Iterable[Any] | None = None
    ) -> Self:
        """Link the patches that lie within `distance` of each other; one row per patch.

        Distances are straight lines in the coordinates' own unit. A DataFrame is read as a file
        would be, so latitudes and longitudes, in degrees, give great circles in kilometres.
        """
        if distance is None:
            raise ValueError("coordinates need a dispersal distance")
        return cls._made("points", coordinates, names, [], distance)

    @staticmethod
    def from_file(
        path: str | os.PathLike[str],
        distance: float | None = None,
        *,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
        values: Literal["distances", "weights"] | None = None,
    ) -> "Landscape":
        """From a file of coordinates, of pairs of patches, or of a matrix or graph.

        Coordinates and distances need the dispersal `distance`, within which patches are linked.
        Look at `notes` for what was assumed. A refusal names the argument that settles it:

        columns: the headings of (from, to), (from, to, distance) or (x, y); or a mapping from
            "name", "x", "y", "lat", "lon", "from", "to" or "distance" to headings.
        sheet: which sheet of a workbook, or which object of an R data file, to read.
        encoding, decimal: of a text file.
        values: whether the file's numbers are "distances", or "weights" such as chances.
        """
        from metaweb_utils.read.landscape import read_landscape

        with naming(path) as where:
            text: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
            reader = Reader(columns=columns, values=values, distance=distance is not None, **text)
            found = read_landscape(path, reader)
            reach = np.inf if distance is None else distance
            return Landscape._made(*found, reader.notes, reach, where)

    @classmethod
    def _made(
        cls, kind: str, values: Any, names: Any, notes: Any = (), reach: Any = 0, where: str = ""
    ) -> Self:
        """From "links", "weights" or "distances", or from positions as "points" or "degrees".

        Distances link the patches within `reach`. Without `names`, a DataFrame gives its own.
        """
        names, notes = None if names is None else list(names), list(notes)
        if hasattr(values, "columns"):
            from metaweb_utils.read.landscape import read_frame

            kind, values, names = read_frame(values, kind, names, Reader(notes=notes))
        if kind == "links":
            landscape = cls(values, names)
        elif kind == "weights":
            matrix = as_numbers(values, "weights must be a square matrix of numbers").astype(float)
            if matrix.ndim == 2:
                np.fill_diagonal(matrix, 0)
            links = square_matrix(matrix, "weights", "patches") > 0
            weights = None if (matrix == links.T).all() else matrix[links]  # all 1, and both ways
            names = checked_names(names, len(links), "patch")
            landscape = cls._from_routes(names, links.ravel(), weights)
        else:
            if kind == "distances":
                matrix = _distance_matrix(values, names, notes)
            else:
                matrix = _distances_between(values, on_globe=kind == "degrees")
            landscape = cls(_within(matrix, reach, "distance"), names)._keeping(matrix)
        return landscape._with(notes=warn_of(notes, where))

    def _keeping(self, distances: np.ndarray) -> Self:
        return self._with(distances=distances, route_distances=distances[self.links])

    @property
    def n_patches(self) -> int:
        """The number of patches, isolated ones included."""
        return len(self.links)

    @cached_property
    def n_links(self) -> int:
        """The number of pairs that are linked, one way or both."""
        return int(np.count_nonzero(self.links | self.links.T)) // 2

    @property
    def is_weighted(self) -> bool:
        """Whether any route has a weight other than 1, or goes one way only."""
        return self._route_weights is not None

    @cached_property
    def routes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The source, target and weight of each one-way route, sorted by source and then target."""
        source, target = np.divmod(np.flatnonzero(self.links), self.n_patches)
        weight = np.ones(len(source)) if self._route_weights is None else self._route_weights
        return frozen(source), frozen(target), frozen(weight)

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each route, laid out like `links`, with 0 where there is no route."""
        return frozen(link_matrix(np.argwhere(self.links), self.n_patches, self.routes[2]))

    def summary(self) -> Summary:
        """The counts, the weights, the patches that are cut off, and what the reader assumed."""
        links, weight = self.links, self.routes[2]
        neighbours = (links | links.T).sum(axis=1)
        pieces = scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(links), False)[0]
        return Summary.of(
            ("Patches", self._counted(np.ones(self.n_patches))),
            ("Links", str(self.n_links)),
            ("Neighbours of a patch", _span(neighbours)),
            ("One-way links", str(np.count_nonzero(links & ~links.T) or "")),
            ("Weights", _span(weight) if self.is_weighted else ""),
            ("Separate pieces", str(pieces) if pieces > 1 else ""),
            ("Isolated", self._counted(neighbours == 0) if pieces > 1 else ""),
            *(("Assumed", note) for note in self.notes),
        )

    def to_networkx(self) -> "nx.Graph":
        """A graph of the patches' names: undirected, or directed with a `weight` on each route."""
        import networkx as nx

        graph = nx.DiGraph() if self.is_weighted else nx.Graph()
        graph.add_nodes_from(self.names)
        graph.add_edges_from(
            (self.names[u], self.names[v], {"weight": float(weight)} if self.is_weighted else {})
            for u, v, weight in zip(*self.routes, strict=True)
        )
        return graph

    def to_dict(self) -> dict[str, Any]:
        """The landscape, ready for JSON. Each link is a pair of positions in `names`.

        A weighted landscape lists each one-way route as [source, target], and adds `weights`.
        `distances` are the `route_distances`, if there are any.
        """
        links = np.argwhere(self.links if self.is_weighted else np.triu(self.links))
        arrays = {"links": links, "weights": self._route_weights, "distances": self.route_distances}
        lists = {name: array.tolist() for name, array in arrays.items() if array is not None}
        return {"names": list(self.names), **lists}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        names = data["names"]
        if (weights := data.get("weights")) is not None:
            landscape = cls.weighted(link_matrix(data["links"], len(names), weights), names)
        else:
            landscape = cls._both_ways(link_matrix(data["links"], len(names)), names)
        if (lengths := data.get("distances")) is not None:
            if len(lengths) != len(landscape.routes[0]):
                raise ValueError("distances must have one entry for each one-way route")
            landscape._with(route_distances=np.array(lengths, float))
        return landscape

    def __reduce__(self) -> tuple[Any, ...]:
        """Arrays with an entry for each route, since lists would cost a dense landscape dearly."""
        places = np.flatnonzero(self.links).astype("<i4")
        kept = {"route_distances": self.route_distances}
        return self._from_routes, (self.names, places, self._route_weights), kept

    @classmethod
    def _from_routes(cls, names: tuple[str, ...], places: np.ndarray, weights: Any) -> Self:
        links = np.zeros((len(names),) * 2, dtype=bool)
        links.flat[places] = True
        return cls.__new__(cls)._with(links=links, names=names, _route_weights=weights)

    @classmethod
    def _convert(cls, value: Any) -> "Landscape":
        if isinstance(value, str | os.PathLike):
            return cls.from_file(value)
        return cls.from_graph(value) if hasattr(value, "edges") else cls.from_matrix(value)

    def __repr__(self) -> str:
        weighted = ", weighted" if self.is_weighted else ""
        return f"Landscape({self.n_patches} patches, {self.n_links} links{weighted})"


def refuse_weighted(landscape: Landscape) -> None:
    """For the `Params` of a model that moves migrants along every link alike, and both ways."""
    if landscape.is_weighted:
        raise ValueError(
            "landscape has weights or one-way routes, which this model cannot use; to keep only "
            "its links, give Landscape(landscape.links | landscape.links.T, landscape.names)"
        )


def _count(n: int) -> int:
    return whole_number("the number of patches", n, 1, MAX_NODES)


def _span(values: np.ndarray) -> str:
    least, most = f"{values.min():.4g}", f"{values.max():.4g}"
    return least if least == most else f"{least} to {most}"


def _distances_between(coordinates: Any, on_globe: bool) -> np.ndarray:
    """The distance between each two rows of coordinates, or of latitudes and longitudes."""
    points = as_numbers(coordinates, "coordinates must be numbers, one row per patch").astype(float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size or points.shape[1] > 3:
        raise ValueError(f"coordinates need a row per patch and 1 to 3 columns, not {points.shape}")
    check_size(len(points), "patches")
    if (bad := ~np.isfinite(points).all(axis=1)).any():
        raise ValueError(f"patch {bad.argmax() + 1} has a missing or infinite coordinate")
    if on_globe:  # the chords of a unit sphere give its arcs
        lat, lon = np.radians(points.T)
        points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    lines = scipy.spatial.distance.cdist(points, points)
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(lines / 2, 1)) if on_globe else lines


def _distance_matrix(values: Any, names: Sequence[str] | None, notes: list[str]) -> np.ndarray:
    """A checked and complete copy of some distances, in which infinity means there is no way."""
    matrix = as_numbers(values, "distances must be a square matrix of numbers").astype(float)
    square_matrix(np.nan_to_num(matrix, posinf=0, neginf=-np.inf), "distances", "patches")
    np.fill_diagonal(matrix, 0)
    names = checked_names(names, len(matrix), "patch")
    # Distances are often given in one triangle, with blanks or zeros in the other.
    if (blank := np.isnan(matrix) | ((matrix == 0) & (matrix.T > 0))).any():
        matrix[blank] = matrix.T[blank]
        notes.append("Where a distance is blank or 0 one way, it is that of the way back.")
    if (missing := np.isnan(matrix)).any():
        u, v = (names[i] for i in np.argwhere(missing)[0])
        raise ValueError(f"the distance from {u!r} to {v!r} is missing; fill it in, or write Inf")
    # Two patches on one spot would lie equally far from all the others.
    for i, j in np.argwhere(np.triu(matrix == 0, 1))[:100]:
        if matrix.max() == 1 or not np.allclose(matrix[i], matrix[j]):
            pair = f"from {names[i]!r} to {names[j]!r}"
            notes.append(Alert(f"The distance {pair} is 0. If there is no way, write Inf."))
            break
    return matrix


def _within(distances: np.ndarray, reach: float, name: str) -> np.ndarray:
    # Rounding must not cut a link of a regular grid whose spacing is `reach`.
    return (distances <= real_number(name, reach) * (1 + 1e-9)) & np.isfinite(distances)
