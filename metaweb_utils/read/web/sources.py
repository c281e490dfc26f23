"""The web in a file or a Python object, or every web in a folder, with any table of species."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from metaweb_utils.read.files import named_part, only_network, parts_of
from metaweb_utils.read.formats import GraphData
from metaweb_utils.read.grid import Cells, array_grid
from metaweb_utils.read.headings import MASSES
from metaweb_utils.read.names import MISSING, by_shortest_name, distinct, key, listing
from metaweb_utils.read.reader import Reader, naming, warn_of
from metaweb_utils.read.table import HEADER_ROWS, Table
from metaweb_utils.read.web.draft import Draft
from metaweb_utils.read.web.links import LinkList, read_links, split_webs
from metaweb_utils.read.web.matrix import read_matrix, web_grid, with_whole_names
from metaweb_utils.read.web.verbs import read_graph

_CHEDDAR_LINKS = "trophic.links.csv"
_NAMES = ("node", "species", "name", "taxon", "originalname", "label")
_IDS = ("nodeid", "id")
_NUMBERED = re.compile(r"(resource |consumer |[VX])?[\d.]+")
_NO_DATA = re.compile(r"(readme|licen[sc]e)\b.*|.*\.(md|py|r|ipynb)", re.I)


def read_one(source: Any, reader: Reader) -> dict[str, Any]:
    """The work of `read_web`: the arguments of a FoodWeb."""
    _check_columns(reader)
    with naming(source) as where:
        if isinstance(source, str | os.PathLike):
            reader = _for_file(path := Path(source).expanduser(), reader)
            parts, is_workbook = parts_of(path, reader, preview=_read_table)
            if not is_workbook and (reader.name in parts or len(parts) > 1):
                parts, reader.name = named_part(parts, reader.name, "web"), None
            web = only_network(parts, _web, reader, "sheet" if is_workbook else "name")
        else:
            web = _web(_as_part(source, reader), reader)
        if absent := sorted(reader.skip - reader.skipped):
            raise ValueError(f"skip= names {absent[0]!r}, which is not in it; check the spelling")
    return web | {"notes": warn_of(reader.notes, where)}


def read_all(source: Any, reader: Reader) -> tuple[dict[str, dict[str, Any]], dict[str, str]]:
    """The work of `read_webs`: the arguments of each FoodWeb, and the reason for what is none."""
    _check_columns(reader)
    root, found, refused = Path(source).expanduser(), [], {}
    for path in _files(root) if root.is_dir() else [root]:
        place = path.relative_to(root).as_posix() if root.is_dir() else path.name
        try:
            webs = list(_webs(path, _for_file(path, reader)))
        except ValueError as error:
            webs = [("", str(error))]
        for title, web in webs:
            full = f"{place}/{title}" if title else place
            if isinstance(web, str):
                refused[full] = web
            else:
                web["notes"] = warn_of(web["notes"], f"{full}: ")
                found.append((title or _stem(path), full, web))
    if not found:
        reasons = listing([": ".join(refusal) for refusal in refused.items()], 3)
        raise ValueError(f"{os.fspath(source)}: no web could be read ({reasons or 'it is empty'})")
    return by_shortest_name(found), refused


def _check_columns(reader: Reader) -> None:
    columns = reader.columns
    if columns is not None and not (isinstance(columns, list | tuple) and 1 < len(columns) < 4):
        raise ValueError("columns must be (resource, consumer) or (resource, consumer, weight)")


def _for_file(path: Path, reader: Reader) -> Reader:
    """A reader for one file. Beside its links, cheddar keeps a file of their species."""
    nodes = path.parent / (path.name.removesuffix(_CHEDDAR_LINKS) + "nodes.csv")
    beside = reader.nodes is None and path.name.endswith(_CHEDDAR_LINKS) and nodes.is_file()
    return reader.branch(nodes=nodes if beside else reader.nodes)


def _webs(path: Path, reader: Reader) -> Iterator[tuple[str, Any]]:
    """The web in each part of a file, or the reason why it holds none."""
    found, is_workbook = parts_of(path, reader)
    parts, webs = list[Any](), []
    for title, part in found.items():
        listed = split_webs(part, reader) if isinstance(part, Table) else {}
        # A lone sheet is seldom named for its web.
        parts += listed.items() or [("" if is_workbook and len(found) == 1 else title, part)]
    for title, part in parts:
        try:
            own = reader.branch()
            webs.append((title, _web(part, own) | {"notes": own.notes}, own.untied))
        except ValueError as error:
            yield title, str(error)
    # Beside a web, a table of its species or of numbered things is seldom a web of its own.
    species = {name for _, web, untied in webs if not untied for name in web["names"]}
    problem = "it seems to be some other table; if it is a web, pick it with read_web"
    for title, web, untied in webs:
        related = any(name in species or _NUMBERED.fullmatch(name) for name in web["names"])
        yield title, problem if species and untied and related else web


def _files(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith((".", "~$", "__")) for part in path.relative_to(folder).parts)
        links = re.sub(r"(nodes|properties)\.csv$", _CHEDDAR_LINKS, path.name)
        companion = links != path.name and path.with_name(links).is_file()
        if path.is_file() and not (hidden or companion or _NO_DATA.fullmatch(path.name)):
            yield path


def _stem(path: Path) -> str:
    if path.name.endswith(_CHEDDAR_LINKS):
        return path.name.removesuffix(_CHEDDAR_LINKS).rstrip("_.-") or path.resolve().parent.name
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name)).stem


def _as_part(source: Any, reader: Reader) -> Table | Cells | GraphData:
    if isinstance(source, nx.Graph):
        return GraphData.from_networkx(source)
    if isinstance(source, pd.DataFrame) or reader.is_list:
        return Table.from_frame(pd.DataFrame(source), reader.decimal)
    grid = array_grid(source)
    reader.note_any(np.isnan(grid.values).sum(), "NaN is not a link ({} cells).")
    return grid


def _web(part: Table | LinkList | Cells | GraphData, reader: Reader) -> dict[str, Any]:
    """The web in one table, matrix or graph, with what a table of its species adds."""
    if isinstance(part, Cells | GraphData):
        draft = read_matrix(part, reader) if isinstance(part, Cells) else read_graph(part, reader)
        own = None
    elif isinstance(part, LinkList):
        draft, own = part.draft(reader), part.body.nodes
    else:
        draft, own = _read_table(part, reader), part.nodes
    if (nodes := own if reader.nodes is None else reader.nodes) is not None:
        name = Path(nodes).name if isinstance(nodes, str | os.PathLike) else "the nodes table"
        with naming(f"in {name}"):
            _add_nodes(draft, _nodes_table(nodes, reader).trimmed(), reader)
        reader.note(f"The species and any body masses come from {name}.")
    return draft.finish(reader)


def _read_table(table: Table, reader: Reader) -> Draft:
    if not table.codes.any():
        raise ValueError("there is no data in it")
    reader.notes += table.notes
    trimmed, listed = table.trimmed(), reader.is_list or reader.columns or reader.name
    matrix = None if listed else with_whole_names(trimmed, reader)
    draft = None if matrix else read_links(trimmed, reader)
    if draft is None and listed:
        raise ValueError("that layout, columns= and name= are for lists of links; this is not one")
    return draft or read_matrix(web_grid(matrix or table, reader), reader)


def _nodes_table(nodes: Any, reader: Reader) -> Table:
    if isinstance(nodes, str | os.PathLike):
        nodes, *others = parts_of(Path(nodes).expanduser(), reader.branch(sheet=None))[0].values()
        if others or not isinstance(nodes, Table):
            raise ValueError("it must hold one table and no more; give nodes= a DataFrame")
    if not isinstance(nodes, Table | pd.DataFrame):
        raise ValueError("nodes must be a path or a DataFrame")
    return nodes if isinstance(nodes, Table) else Table.from_frame(nodes, reader.decimal)


def _add_nodes(draft: Draft, table: Table, reader: Reader) -> None:
    """Give a draft the table's body masses, its names for ids, and its species without links."""
    if len(table.lines) < 2:
        raise ValueError("it needs headings, then a row for each species")
    head = table[:HEADER_ROWS]
    top = int(head.where(lambda word: key(word) in _NAMES + _IDS).any(axis=1).argmax())
    headings, body = table.records(top if table.row(0).count("") else 0)
    likely = [*headings.called(_NAMES + _IDS), 0]
    column = max(likely, key=lambda c: len(set(body.column(c)) & set(draft.names)))
    ids = body[:, [column]]
    ids.refuse(ids.codes == 0, "should name a species; fill it in or delete the row")
    rows = {label: row for row, label in enumerate(ids.column(0))}
    ids.refuse(pd.Index(ids.column(0)).duplicated(), "is listed twice; keep one")
    draft.names = distinct(draft.names, reader.notes)
    if absent := [name for name in draft.names if name and name not in rows]:
        raise ValueError(f"it has no row for {absent[0]!r}; add one, or correct the spelling")
    order = [rows.pop(name) if name else -1 for name in draft.names] + list(rows.values())
    names = [*_names(body, column, headings.called(_NAMES)), ""]
    draft.names = [names[row] for row in order]
    if (mass_column := headings.find(MASSES)) is not None:
        draft.body_masses = body[:, [mass_column]].numbers()[order, 0]
    elif draft.body_masses is not None:
        draft.body_masses = np.append(draft.body_masses, np.full(len(rows), np.nan))


def _names(body: Table, id_column: int, name_columns: list[int]) -> np.ndarray:
    """The first column that names every species. One with gaps improves only on bare numbers."""
    ids, names = body[:, [id_column]], body[:, name_columns]
    known = ~names.where(lambda word: not word or word.lower() in MISSING)
    coded = ids.where(lambda word: word[-1].isdigit()).all()
    if not (known.all(axis=0) | coded).any():
        return ids.column(0)
    best = int(known.sum(axis=0).argmax())
    return np.where(known[:, best], names.column(best), ids.column(0))
