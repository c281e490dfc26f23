"""The formats in which R and programs for networks save graphs, matrices and tables."""

import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import networkx as nx
import numpy as np
import pandas as pd
import scipy

from metaweb_utils.read.grid import Cells, array_grid
from metaweb_utils.read.headings import MASSES
from metaweb_utils.read.names import MISSING, by_shortest_name, clean, distinct, key, listing
from metaweb_utils.read.reader import Alert, Reader, TooLarge, check_size, check_unpacked, library
from metaweb_utils.read.table import Table

RELATION = "metaweb_relation"  # of an edge, where a file keeps several kinds apart
_NAMES = ("name", "label", "species", "taxon", "vertexnames")
_GML_OPENING = re.compile(r"^[ \t]*graph\s*\[(?=\s*[\w#\]])", re.M)
_NUMBERS = re.compile(r"\d{1,12} \d{1,12}|(\d{1,12} \d{1,12} )?[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_PAJEK_PARTS = ("*network", "*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
_PAJEK_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_MOST_NETWORKS = 200
# From 100 on, Fortran's columns of three digits touch.
_SCOR_SIZES = re.compile(r"\s*(\d{1,9})\s+(\d{1,9})(?:\s+[-+.\dEe]+)?|( \d\d|\d{3})(\d{3})")
_SCOR_END = re.compile(r"\s*-1(\s|$)")
_NAME_VECTORS = re.compile("name|species|taxa|taxon|label|node")
Lines = list[tuple[int, str]]


@dataclass
class GraphData:
    """The attributes of each node, by its id, and each edge as (id, id, attributes).

    `first_mode` counts the nodes of the lower level, if a format lists two levels in turn.
    `flows`: the format is one for networks of flows. `notes` says what its reader assumed.
    """

    nodes: Mapping[Any, Mapping[Any, Any]]
    edges: list[tuple[Any, Any, dict[str, Any]]]
    directed: bool = True
    first_mode: int = 0
    flows: bool = False
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_size(len(self.nodes), "nodes")
        position = {node: number for number, node in enumerate(self.nodes)}
        ends = [(position[u], position[v]) for u, v, _ in self.edges]
        self.ends = np.array(ends, dtype=int).reshape(-1, 2)
        if not self.directed:
            self.ends.sort()  # so that an edge that is listed both ways is a repeat
        self.names = [_name(node, data) for node, data in self.nodes.items()]

    @classmethod
    def from_networkx(cls, graph: nx.Graph) -> Self:
        return cls(dict(graph.nodes(data=True)), list(graph.edges(data=True)), graph.is_directed())

    def node_numbers(self, keys: Sequence[str]) -> np.ndarray:
        """One attribute of all nodes, with NaN where it is missing."""
        nodes = zip(self.names, self.nodes.values(), strict=True)
        return np.array([_number(data, keys, f"node {name!r}") for name, data in nodes])

    def edge_numbers(self, keys: Sequence[str]) -> np.ndarray:
        """The weights or lengths of the edges, with NaN where one is missing."""
        values = []
        for u, v, data in self.edges:
            values.append(_number(data, keys, edge := f"edge {u!r} → {v!r}"))
            if values[-1] < 0:
                raise ValueError(f"{edge} has a negative {keys[0]}; correct it")
        return np.array(values)


def _name(node: Any, data: Mapping[Any, Any]) -> str:
    """A node's name or label, or else its id."""
    labels = (clean(attribute(data, [name])) for name in _NAMES)
    return next((text for text in labels if text and text.lower() not in MISSING), clean(node))


def attribute(data: Mapping[Any, Any], keys: Sequence[str]) -> Any:
    """The value whose name comes first in `keys`."""
    present = {key(str(name)): value for name, value in data.items()}
    return next((present[name] for name in keys if name in present), None)


def _number(data: Mapping[Any, Any], keys: Sequence[str], owner: str) -> float:
    value = attribute(data, keys)
    try:
        return math.nan if value in (None, "", "NA") else float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{owner} has {value!r} where a number belongs") from None


def read_graphml(text: str) -> dict[str, GraphData]:
    # An editor that saves in another encoding leaves the declaration of UTF-8 as it was.
    data = re.sub(r"^<\?xml[^>]*>", "", text.lstrip()).encode()
    check_size(len(re.findall(rb"<node\s", data)), "nodes")
    if len(re.findall(rb"<graph[\s>]", data)) > 1:
        raise ValueError("the GraphML file holds several graphs, or nested ones; keep one")
    with library("this is not valid GraphML"):
        return {"": GraphData.from_networkx(nx.read_graphml(io.BytesIO(data)))}


def read_gml(text: str) -> dict[str, GraphData]:
    check_size(len(re.findall(r"\bnode\s*\[", text)), "nodes")
    # networkx would refuse a repeated link and an accent, and misread 1e-3 for want of its point.
    text = _GML_OPENING.sub("graph [ multigraph 1 ", re.sub(r"\bmultigraph\s+\d", "", text), 1)
    text = re.sub(r'("[^"]*")|(?<![\w.])(\d+)(?=[eE][+-]?\d)', lambda m: m[1] or m[2] + ".0", text)
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    with library("this is not valid GML"):
        return {"": GraphData.from_networkx(nx.parse_gml(text, label=None))}


def read_matrix_market(text: str) -> dict[str, Cells]:
    (_, banner), *rest = _lines(text.lower())
    lines = [(n, " ".join(line.split())) for n, line in rest if not line.lstrip().startswith("%")]
    # SciPy's parser drops the end of a number such as 1,5 or of a line, and trusts the sizes.
    width = 1 if "array" in banner else 2 if "pattern" in banner else 3
    for number, line in lines[1:]:
        if not (line.isascii() and _NUMBERS.fullmatch(line)) or line.count(" ") != width - 1:
            raise ValueError(f"row {number} ({line[:40]!r}) is not valid Matrix Market; correct it")
    kind = " ".join(banner.replace("integer", "real").split()[1:])
    data = "\n".join([f"%%MatrixMarket {kind}", *(line for _, line in lines), ""]).encode()
    with library("this is not valid Matrix Market, or its sizes are wrong"):
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
        check_size(max(rows, columns), "nodes")
        shaped = "general" in kind or (rows == columns and " symmetric" in kind)
        if not shaped or not rows * columns or entries > 2 * len(lines):
            raise ValueError
        matrix = scipy.io.mmread(io.BytesIO(data))
    return {"": array_grid(matrix)}


def read_pajek(text: str) -> dict[str, GraphData]:
    """networkx's parser reads no projects or lists of arcs, and merges vertices with one label."""
    titles, networks, title, wanted = [], list[Lines](), "", True
    for number, line in _lines(text):
        word, *rest = line.split(maxsplit=1)
        if (word := word.lower()) in _PAJEK_PARTS:
            title, wanted = "".join(rest).strip('"'), word == "*network"
        elif wanted and word == "*vertices":
            titles.append(title)
            networks.append([(number, line)])
        elif wanted and networks and not word.startswith("%"):
            networks[-1].append((number, line))
    if not networks:
        raise ValueError("this Pajek file holds no network")
    if len(networks) > _MOST_NETWORKS:
        raise TooLarge(f"the project is past the limit of {_MOST_NETWORKS} networks; split it")
    return dict(zip(distinct(titles, []), map(_pajek_network, networks), strict=True))


def _pajek_network(lines: Lines) -> GraphData:
    number, line = lines[0]
    if not (sizes := re.fullmatch(r"\s*\S+\s+(\d{1,12})(?:\s+(\d{1,12}))?", line)):
        raise ValueError(f"row {number} should give the number of vertices; correct it")
    count, first_mode = int(sizes[1]), int(sizes[2] or 0)
    check_size(count, "nodes")
    nodes = {vertex: dict[str, str]() for vertex in range(1, count + 1)}
    arcs, edges = list[Any](), list[Any]()
    section, relation, relations, cells = "*vertices", "", dict[str, str](), list[float]()
    for number, line in lines[1:]:
        words = line.split()
        if words[0].startswith("*"):
            if (section := words[0].lower()) not in _PAJEK_LINKS:
                raise ValueError(f"row {number}: we do not read Pajek's {words[0][:30]} section")
            # A section may hold one relation, as in *Arcs :2 "competes".
            label = re.search(r':\s*(\d+)\s*(?:"(.*)")?', line)
            relation = f"relation {label[1]}" if label else ""
            relations |= {relation: clean(label[2])} if label and label[2] else {}
        elif section == "*vertices":
            name = "".join(re.findall(r'"[^"]*"|\S+', line)[1:2]).strip('"')
            nodes[_node_number(words[0], count, number)] = {"label": name}
        elif section == "*matrix":
            cells += [_weight(word, number) for word in words]
        else:
            own = f"relation {words.pop(0)[:-1]}" if words[0].endswith(":") else relation
            is_list, data = "list" in section, dict[str, Any]({RELATION: relations.get(own, own)})
            ends = [_node_number(word, count, number) for word in (words if is_list else words[:2])]
            if len(ends) < 2 and not is_list:
                raise ValueError(f"row {number} should name both ends of a link; correct it")
            # A word after the ends begins the link's colour or style.
            if len(words) > len(ends) and not words[2].isalpha():
                data["weight"] = _weight(words[2], number)
            (edges if "edges" in section else arcs).extend((ends[0], v, data) for v in ends[1:])
    height, width = first_mode or count, count - first_mode
    if len(cells) not in (0, height * width):
        raise ValueError(f"the matrix has {len(cells)} cells, not {height} × {width}; correct it")
    for place in np.flatnonzero(cells).tolist():
        arcs.append((place // width + 1, first_mode + place % width + 1, {"weight": cells[place]}))
    # Among arcs, Pajek writes two opposite arcs as one edge.
    back = [(v, u, data) for u, v, data in edges if arcs]
    return GraphData(nodes, arcs + edges + back, bool(arcs), first_mode, flows=True)


def is_scor(text: str, suffix: str) -> bool:
    lines = _lines(text)
    closed = suffix.lower() == ".scor" or any(_SCOR_END.match(line) for _, line in lines)
    return closed and _scor_sizes(lines[:11]) is not None


def _scor_sizes(lines: Lines) -> tuple[int, int, int] | None:
    """The row that counts a network's compartments, and the counts of all and of the living."""
    for row, ((_, line), (_, name)) in enumerate(pairwise(lines)):
        if (sizes := _SCOR_SIZES.fullmatch(line)) and re.search(r"[^\W\dEeDd]", name):
            total, living = (int(size) for size in sizes.groups() if size)
            return row, total, living
    return None


def read_scor(text: str) -> dict[str, GraphData]:
    """SCOR is the format of ecological network analysis (NETWRK, enaR, foodwebviz).

    Each network has a title, its counts, its names, and five blocks that each end with -1:
    biomasses, inputs, exports, respiration, and the flows from one compartment to another.
    """
    lines, titles, graphs = _lines(text), list[str](), list[GraphData]()
    while sizes := _scor_sizes(lines):
        top, total, living = sizes
        titles.append(clean(lines[top - 1][1]) if top else "")
        graph, lines = _scor_network(lines[top + 1 :], total, living)
        graphs.append(graph)
    return dict(zip(distinct(titles, []) if len(graphs) > 1 else [""], graphs, strict=True))


def _scor_network(lines: Lines, total: int, living: int) -> tuple[GraphData, Lines]:
    """The network whose names come first, and the lines that follow it."""
    check_size(total, "compartments")
    names, lines = [line.strip() for _, line in lines[:total]], lines[total:]
    ends = [row for row, (_, line) in enumerate(lines) if _SCOR_END.match(line)]
    if len(ends) < 4 or any(re.fullmatch(r"\d+\s+[-+.\deE]+", name) for name in names):
        raise ValueError(
            f"a SCOR file needs its {total} names, then five blocks that each end with -1; "
            "this one is cut short or miscounted"
        )
    for number, line in lines[: ends[3]]:
        if not _SCOR_END.match(line):
            _node_number(re.split(r"[\s.]", line.strip())[0], total, number)
    notes = ["Biomasses, inputs, exports and respiration are not species, and are left out."]
    if names[living:]:
        notes.append(f"Flows into these non-living nodes are links too: {listing(names[living:])}.")
    if len(ends) == 4:
        notes.append(Alert("The flows do not end with -1, so the file may be cut short."))
        ends.append(len(lines))
    if (rest := lines[ends[4] + 1 :]) and not _scor_sizes(rest[:5]):
        notes.append(Alert(f"Row {rest[0][0]}, after the flows, begins no network."))
    nodes, edges = {number: {"name": name} for number, name in enumerate(names, 1)}, []
    for number, line in lines[ends[3] + 1 : ends[4]]:
        words = re.sub(r"(?<=[\d.][ED]) (?=\d)", "+", line).split()
        if len(words) < 3:
            words = [line[:3].strip(), line[3:6].strip(), line[6:].strip()]
        source, target = (_node_number(word, total, number) for word in words[:2])
        edges.append((source, target, {"weight": _weight(words[2], number)}))
    return GraphData(nodes, edges, flows=True, notes=notes), rest


def _lines(text: str) -> Lines:
    """The lines that are not empty, each with its number."""
    lines = enumerate(text.split("\n"), 1)
    return [(number, line.rstrip()) for number, line in lines if line.strip()]


def _node_number(word: str, count: int, line: int) -> int:
    """A node that a line of text gives by its number, from 1."""
    if not (word.isdecimal() and len(word) < 10 and 1 <= int(word) <= count):
        raise ValueError(f"row {line}: {word[:40]!r} is not a node from 1 to {count}; correct it")
    return int(word)


def _weight(word: str, line: int) -> float:
    """A weight in a line of text. Fortran may write its exponent with a D, or with no letter."""
    with suppress(ValueError):
        if math.isfinite(weight := float(re.sub(r"[dD]|(?<=[\d.])(?=[+-]\d)", "e", word))):
            return weight
    raise ValueError(f"row {line}: {word[:40]!r} is not a number; correct it")


def read_r_data(data: bytes, reader: Reader) -> dict[str, Any]:
    """The matrices and data frames of an R file, and cheddar's, igraph's and statnet's webs."""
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
    texts, notes, nodes = list(filter(_NAME_VECTORS.search, texts)) or texts, list[str](), None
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
