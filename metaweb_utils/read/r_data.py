"""R's .RData and .rds files: matrices, data frames, and cheddar's, igraph's and statnet's webs."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from metaweb_utils.read.graphs import GraphData, attribute
from metaweb_utils.read.headings import MASSES
from metaweb_utils.read.names import by_shortest_name, clean, distinct, key, listing
from metaweb_utils.read.reader import Alert, Reader, check_size, check_unpacked, library
from metaweb_utils.read.table import Table

_NAMES = re.compile("name|species|taxa|taxon|label|node")


def read_r_data(data: bytes, reader: Reader) -> dict[str, Any]:
    from rdata.conversion import convert
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    def expand(kind: bytes, state: Any) -> Any:
        if kind.startswith(b"compact_"):
            check_unpacked(8 * state.value[0])  # R stores 1:n as three numbers
        return DEFAULT_ALTREP_MAP[kind](state)

    guarded = {kind: partial(expand, kind) for kind in DEFAULT_ALTREP_MAP}
    with library("this R data file cannot be read"):
        parsed = parse_data(data, altrep_constructor_dict=guarded)
        encoding = reader.encoding or parsed.extra.encoding or "utf-8"
        found = list(_networks(convert(parsed, default_encoding=encoding), (), reader.decimal))
    if not found:
        raise ValueError("this R data file holds no graph, community, matrix or data frame")
    return by_shortest_name([("".join(path[-1:]), "/".join(path), part) for path, part in found])


def _networks(
    value: Any, path: tuple[str, ...], decimal: str | None, beside: Any = None
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """What may be a network, however deep in lists, with the names that lead to it."""
    if isinstance(value, pd.DataFrame):
        yield path, Table.from_frame(value, decimal)
    elif hasattr(value, "Dimnames") or getattr(value, "ndim", 0) == 2:
        yield path, _described(_matrix(value), beside if isinstance(beside, dict) else {}, decimal)
    elif _is_igraph(value):
        yield path, _igraph(value)
    elif isinstance(value, dict) and {"mel", "gal", "val"} <= value.keys():
        yield path, _statnet(value)
    elif isinstance(value, dict) and {"nodes", "properties"} <= value.keys():
        frames = value.get("trophic.links", pd.DataFrame()), value["nodes"]
        links, nodes = (Table.from_frame(frame.reset_index(drop=True), decimal) for frame in frames)
        yield path, replace(links, nodes=nodes)
    elif isinstance(value, dict | list):
        for name, part in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _networks(part, (*path, str(name)), decimal, value)


def _described(matrix: pd.DataFrame, beside: dict[str, Any], decimal: str | None) -> Table:
    """A matrix with the names and body masses that stand beside it in a list, as in fluxweb."""
    vectors = {
        key(name): np.asarray(vector)
        for name, vector in beside.items()
        if getattr(vector, "ndim", 0) == 1 and len(vector) in matrix.shape
    }
    texts = [name for name, vector in vectors.items() if vector.dtype.kind in "UO"]
    texts, notes, nodes = list(filter(_NAMES.search, texts)) or texts, list[str](), None
    if texts and all(isinstance(axis, pd.RangeIndex) for axis in matrix.axes):
        if len(texts) == 1 and matrix.shape[0] == matrix.shape[1]:
            notes.append(f"The names come from {texts[0]!r}, which stands beside the matrix.")
            matrix.index = matrix.columns = distinct(list(map(clean, vectors[texts[0]])), notes)
        else:
            notes.append(Alert(f"Names in {listing(texts)} are not used; set dimnames() in R."))
    if (masses := attribute(vectors, MASSES)) is not None and matrix.index.equals(matrix.columns):
        names = matrix.index.map(lambda k: k if isinstance(k, str) else f"species {k + 1}")
        nodes = Table.from_frame(pd.DataFrame({"name": distinct(names, []), "mass": masses}), ".")
    return replace(Table.from_frame(matrix, decimal), nodes=nodes, notes=tuple(notes))


def _matrix(value: Any) -> pd.DataFrame:
    """A plain matrix, or one of the Matrix package, with any names that it has."""
    if isinstance(value, np.ndarray):
        check_size(min(value.shape), "nodes")
        return pd.DataFrame(value)
    if hasattr(value, "Dimnames"):
        names = value.Dimnames.values() if isinstance(value.Dimnames, dict) else value.Dimnames
        return pd.DataFrame(_dense(vars(value)), *names)
    frame = value.to_pandas()
    for axis in frame.axes:
        axis.name = None if re.fullmatch(r"dim_\d|", str(axis.name)) else axis.name
    return frame


def _dense(slots: dict[str, Any]) -> np.ndarray:
    """The cells of any class of the Matrix package, which its slots tell apart."""
    check_size(int(max(slots["Dim"])), "nodes")
    dense, half = np.zeros(slots["Dim"]), "".join(slots.get("uplo", ""))
    cells: Any = np.ma.filled(np.ma.asarray(slots.get("x", 1), dtype=float), np.nan)
    if "i" in slots or "j" in slots:  # sparse, where p says where each column or row starts
        entries = np.arange(len(slots["i" if "i" in slots else "j"]))
        rest = np.searchsorted(slots.get("p", []), entries, "right") - 1
        np.add.at(dense, (slots.get("i", rest), slots.get("j", rest)), cells)
    elif cells.size == dense.size:
        dense = cells.reshape(dense.shape, order="F")
    elif half:  # packed
        dense.T[(np.tril_indices if half == "U" else np.triu_indices)(len(dense))] = cells
    else:
        np.fill_diagonal(dense, cells)
    if half:
        dense = np.triu(dense) if half == "U" else np.tril(dense)
    if "diag" not in slots:  # with one half stored, it is symmetric
        return np.where(dense != 0, dense, dense.T) if half else dense
    return dense if "N" in slots["diag"] else np.where(np.eye(len(dense)), 1, dense)


def _is_igraph(value: Any) -> bool:
    """igraph keeps a list: size, direction, the links' two ends, four indices, and attributes."""
    if not (isinstance(value, list) and len(value) in (9, 10) and isinstance(value[8], list)):
        return False
    return all(getattr(part, "shape", ()) == (1,) for part in value[:2]) and value[1].dtype == bool


def _igraph(value: list[Any]) -> GraphData:
    def rows(attributes: Any, count: int) -> list[dict[str, Any]]:
        items = (attributes or {}).items()
        columns = {str(k): v.tolist() for k, v in items if isinstance(v, np.ndarray)}
        return [{name: column[i] for name, column in columns.items()} for i in range(count)]

    check_size(count := int(value[0][0]), "nodes")
    sources, targets = ((np.asarray(ends, dtype=int) + 1).tolist() for ends in value[2:4])
    edges = list(zip(sources, targets, rows(value[8][3], len(sources)), strict=True))
    return GraphData(dict(enumerate(rows(value[8][2], count), 1)), edges, bool(value[1][0]))


def _statnet(value: dict[str, Any]) -> GraphData:
    """statnet keeps lists of the graph's attributes (gal), the nodes' (val) and the edges (mel)."""

    def scalars(attributes: Any) -> dict[str, Any]:
        items = (attributes or {}).items()
        return {str(k): v.tolist()[0] for k, v in items if getattr(v, "shape", ()) == (1,)}

    about, nodes = scalars(value["gal"]), dict(enumerate(map(scalars, value["val"]), 1))
    listed = filter(None, value["mel"])  # a deleted edge leaves a NULL
    edges = [(edge["outl"].item(), edge["inl"].item(), scalars(edge["atl"])) for edge in listed]
    known = [(u, v, data) for u, v, data in edges if not data.get("na")]
    lost = Alert("Edges that are marked as missing (na) are not links.")
    notes = [lost] if len(known) < len(edges) else []
    return GraphData(nodes, known, about["directed"], about.get("bipartite") or 0, notes=notes)
