"""The layouts of a landscape's file or DataFrame: positions, pairs, a matrix or a graph."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metaweb_utils.read.files import named_part, only_network, parts_of
from metaweb_utils.read.formats import GraphData
from metaweb_utils.read.grid import Cells, find_grid, is_numbering
from metaweb_utils.read.headings import Headings
from metaweb_utils.read.names import MISSING, clean, distinct, key, listing, match_keys, plain_id
from metaweb_utils.read.reader import Doubt, Reader, check_size
from metaweb_utils.read.table import HEADER_ROWS, MARK, NUMBER, TEXT, TOTALS, Table, numbered

_BEFORE = "(decimal|dec|dd|gps|site|patch|point|centroid|cent(re|er)|mean|utm|coords?|pos)?"
_ANGLE = "(dd|deg|degrees?|dec|decimal|decimaldegrees|decdeg|wgs84)?"
_LENGTH = r"(c|coo(rds?|rdinates?)?|utm(\d\d[a-z]?)?|pos|proj|centroid)?(m|km|met(re|er)s)?"
_PATCH = "(patch|node|site|id|point|pond|island)"
# The headings for each two roles, in order of preference.
_DEGREES = {
    "lat": f"{_BEFORE}lat(itude?)?{_ANGLE}[ns]?",
    "lon": f"{_BEFORE}(long?|lng|longitude?){_ANGLE}[ew]?",
}
_PLANE = {
    "x": f"{_BEFORE}(x|eastings?|rechtswert){_LENGTH}|utm(e|ew|east){_LENGTH}|eutm|coordsx1",
    "y": f"{_BEFORE}(y|northings?|hochwert){_LENGTH}|utm(n|ns|north){_LENGTH}|nutm|coordsx2",
}
_COMPASS = {"x": f"{_BEFORE}(e|ew|east){_LENGTH}", "y": f"{_BEFORE}(n|ns|north){_LENGTH}"}
_PAIRS = (
    {
        "from": f"{_PATCH}?(from|source|origin){_PATCH}?(id)?",
        "to": f"{_PATCH}?(to|target|destination){_PATCH}?(id)?",
    },
    {"from": f"{_PATCH}(id)?[1a]", "to": f"{_PATCH}(id)?[2b]"},
    {"from": "inputid|infid", "to": "targetid|nearfid"},  # QGIS and ArcGIS
)
_NAMES = ("patch", "name", "site", "id")
_SUMMARIES = {*TOTALS, "mean", "average"}
_LABEL = r"(patch|site|plot|pond|node|f|object)?(id|name|no|code)?|index|unnamed\d+"
_UNIT = re.compile(
    r"[(\[]?(units?|text|°.?|k?m|met(re|er)s|dd|(decimal )?deg.*|wgs ?84)[)\]]?", re.I
)
_DISTANCE = r".*(dist|length|resistance|cost).*|d|d?k?m|(kilo)?met(re|er)s"
_STRENGTH = r"weight|prob.*|p|link(ed)?|connect.*|corridor|open|flow|flux|rate|strength"
_NEEDS_DISTANCE = "give a dispersal distance, within which patches are linked"
_ROLES = ({"lat", "lon"}, {"x", "y"}, {"from", "to"}, {"from", "to", "distance"})
_NO_LAYOUT = (
    "it needs the headings x,y or lat,lon or from,to, or to be a square matrix. Name other "
    "headings with columns=, or give values='distances' for pairs of patches without headings"
)
Roles = dict[str, int]  # the column for each of x and y, or from and to, and so on


class Patches(NamedTuple):
    """`values` is a matrix of "links", "weights" or "distances", or holds "points" or "degrees"."""

    kind: str
    values: np.ndarray
    names: list[str] | None


def read_landscape(path: Any, reader: Reader) -> Patches:
    """The work of `Landscape.from_file`."""
    listed = isinstance(given := reader.columns, list | tuple) and 1 < len(given) < 4
    mapped = isinstance(given, Mapping) and given.keys() - {"name"} in _ROLES
    if not (given is None or listed or mapped):
        raise ValueError(
            "columns must be (from, to), (from, to, distance) or (x, y), or a mapping such as "
            "{'name': ..., 'lat': ..., 'lon': ...}"
        )
    if reader.values == "weights":
        _refuse_distance(reader, "its values are weights")
    parts, _ = parts_of(Path(path).expanduser(), reader)
    parts = parts if "" in parts else named_part(parts, reader.sheet, "sheet")
    reader.circuitscape = Path(path).name.endswith(("_resistances.out", "_resistances.txt"))
    patches = only_network(parts, _read_part, reader, "sheet")
    if patches.kind == "distances" and not reader.distance:
        reader.note("Every listed pair is linked. A distance would cut long links.")
    return patches


def read_frame(frame: pd.DataFrame, kind: str, names: Any, reader: Reader) -> Patches:
    """A DataFrame that holds values of that `kind`. Any `names` replace its own."""
    if kind == "points":
        return _frame_positions(frame, names, reader)
    pivoted = all(axis.name for axis in frame.axes)
    values, own = _aligned(_frame_grid(frame, pivoted, reader), reader, pivoted)
    values = values if kind == "distances" else np.where(np.isnan(values), 0, values)
    return Patches(kind, values, own if names is None else names)


def _frame_positions(frame: pd.DataFrame, names: Any, reader: Reader) -> Patches:
    if names is None and list(frame.index) != [*range(len(frame))]:
        names = list(frame.index)
    if frame.empty or not any(isinstance(heading, str) for heading in frame.columns):
        return Patches("points", frame.to_numpy(), names)
    headings = Headings(map(clean, frame.columns))
    numeric = frame.apply(pd.to_numeric, errors="coerce").notna().any()
    labels = sorted({*headings.matching(_LABEL), *np.flatnonzero(~numeric).tolist()})
    if not (axes := headings.layout(_DEGREES, _PLANE | {"z": "z"}, _PLANE)):
        rest = [i for i in range(len(headings)) if i not in labels]
        axes = headings.layout(_COMPASS) or {f"axis {i}": i for i in rest}
        if not 0 < len(axes) < 4:
            raise ValueError("coordinates need columns that are called x and y, or lat and lon")
        if len(axes) > 1:
            taken = f"Columns {listing([headings[i] for i in axes.values()])} are taken as x and y"
            reader.alert(f"{taken}. Call them so, or lat and lon for degrees.")
    used = [*axes.values(), *(i for i in labels if names is None and i not in axes.values())]
    table = Table.from_frame(frame.iloc[:, used].reset_index(drop=True), None)
    found = _coordinates(table[1:], table.row(0), {axis: i for i, axis in enumerate(axes)}, reader)
    return found if names is None else found._replace(names=names)


def _frame_grid(frame: pd.DataFrame, pivoted: bool, reader: Reader) -> Cells:
    if any(kind.kind not in "biuf" for kind in frame.infer_objects().dtypes):
        return _patch_grid(Table.from_frame(frame, None), reader)
    rows, columns = ([str(label) for label in axis] for axis in frame.axes)
    unnamed = [axis.name is None and [*axis] == [*range(len(axis))] for axis in frame.axes]
    paired = pivoted or ({*rows} & {*columns} and not all(unnamed))
    if frame.empty or (len(rows) != len(columns) and not paired):
        raise ValueError(f"a landscape's table must be square, not of shape {frame.shape}")
    if any(unnamed) and len(rows) == len(columns) and {*rows} != {*columns}:
        rows = columns = columns if unnamed[0] else rows
    return Cells(frame.to_numpy(float, na_value=np.nan), rows, columns)


def _read_part(part: Any, reader: Reader) -> Patches:
    if isinstance(part, GraphData):
        return _read_graph(part, reader)
    if isinstance(part, Cells):
        return _matrix_patches(part, reader)
    table = part.trimmed()
    if table.shape[1] < 2:
        raise ValueError("there is no table in it")
    if patches := _with_headings(table, reader):
        return patches
    if len((body := table.without_prose()).lines) and _is_bare_list(body, bool(reader.values)):
        roles = dict(zip(("from", "to", "distance"), range(body.shape[1]), strict=False))
        reader.note("There are no headings: each row begins with a pair of patches.")
        return _read_pairs(body, Headings(["", "", "3"][: len(roles)]), roles, reader)
    return _matrix_patches(_patch_grid(part, reader), reader)


def _with_headings(table: Table, reader: Reader) -> Patches | None:
    given = reader.columns
    wanted = given.values() if isinstance(given, Mapping) else given
    rows = [table.row_of_headings(wanted)] if given else range(len(table.lines[:-1][:HEADER_ROWS]))
    for row in rows:
        headings = table.row(row)
        if not given and len(headings) > 2 and set(headings[1:]) <= set(table.column(0)[row + 1 :]):
            return None  # a matrix, whose patches may well be called x and y
        if not (roles := _roles(headings, reader)):
            continue
        # A name cannot be the first coordinate, nor stand before another name without a heading.
        below = table[row + 1 :, [1]].kinds
        named_rows = "from" not in roles and (0 in roles.values() or (below == TEXT).all())
        headings, body = table.records(row, bool(named_rows))
        if "from" in (roles := _roles(headings, reader)):
            return _read_pairs(body, headings, roles, reader)
        if not reader.distance:
            raise Doubt(f"it holds coordinates; {_NEEDS_DISTANCE}")
        patches = _coordinates(body, headings, roles, reader)
        if "x" in roles and not isinstance(given, Mapping):
            _check_planar(patches, headings[roles["x"]], headings[roles["y"]], reader)
        return patches
    return None


def _check_planar(patches: Patches, x: str, y: str, reader: Reader) -> None:
    """Headings such as N and E stand over degrees as often as over metres."""
    points, planar, chosen = np.abs(patches.values), {"x": x, "y": y}, reader.columns
    if points.max() <= 180 and (points % 1).any() and not Headings([x, y]).layout(_PLANE):
        degrees = "{'lat': ..., 'lon': ...}" if chosen else {"lat": y, "lon": x}
        doubt = f"the positions may be degrees; give columns={degrees} if so, or columns={planar}"
        if not chosen and "east" not in key(x):
            raise Doubt(f"{doubt} if not")
        reader.alert(f"Taken as planar, but {doubt} if not.")


def _roles(headings: Headings, reader: Reader) -> Roles:
    """The column for each of lat and lon, x and y, or from and to; and any name or distance."""
    if isinstance(given := reader.columns, Mapping):
        order = ("name", "lat", "lon", "x", "y", "from", "to", "distance")
        return {role: headings.named(given[role]) for role in order if role in given}
    if not given:
        lettered = sum(len(heading) == 1 for heading in headings) > 3  # patches, not N and E
        return headings.layout(_DEGREES, _PLANE, *_PAIRS, *[_COMPASS] * (not lettered))
    columns = [headings.named(name) for name in given]
    chosen = Headings(headings[column] for column in columns)
    if axes := chosen.layout(_DEGREES, _PLANE, _COMPASS):
        rest = [column for i, column in enumerate(columns) if i not in axes.values()]
        name = {"name": rest[0]} if rest else {}
        return name | {axis: columns[i] for axis, i in axes.items()}
    paired = len(columns) == 3 or headings.matching(_DISTANCE) or chosen.layout(*_PAIRS)
    roles = ("from", "to", "distance") if paired or not reader.distance else ("x", "y")
    return dict(zip(roles, columns, strict=False))


def _coordinates(body: Table, headings: Headings, roles: Roles, reader: Reader) -> Patches:
    axes = [column for axis, column in roles.items() if axis != "name"]
    unit = "kilometres" if "lat" in roles else "the unit of those columns"
    where = " and ".join(repr(headings[column]) for column in axes)
    reader.note(f"Positions are in columns {where}. Distances are in {unit}.")
    if len(body.lines) > 1 and _holds_units(body[[0]], axes):
        reader.note(f"Row {body.lines[0]} holds units, not a patch.")
        body = body[1:]
    if len(body.lines) > 1 and _SUMMARIES & set(map(key, body.row(-1)[:2])):
        reader.note(f"Row {body.lines[-1]} sums up the others, and is not a patch.")
        body = body[:-1]
    cells = body[:, axes]
    cells.refuse(cells.kinds != NUMBER, "should be a coordinate, but that is missing or no number")
    points, names = cells.numbers(), None
    if "lat" in roles:
        cells.refuse(np.abs(points) > [90, 360], "is not a latitude or longitude in degrees")
    absent = np.isin(points, (-999, -9999, -99999))
    cells.refuse(absent & absent[:, ::-1], "stands for a missing coordinate; fill it in")
    if (label := roles.get("name", _name_column(body, headings, axes))) is not None:
        again = pd.DataFrame(points).assign(name=body.column(label)).duplicated().to_numpy()
        reader.note_any(again.sum(), "Rows that repeat a patch and its position count once ({}).")
        points, labels = points[~again], body.column(label)[~again]
        names = distinct([text or f"patch {i}" for i, text in enumerate(labels, 1)], reader.notes)
    return Patches("degrees" if "lat" in roles else "points", points, names)


def _holds_units(row: Table, axes: list[int]) -> bool:
    """Whether a row has units under the coordinates, or has dashes there and names no patch."""
    cells, rest = row[:, axes], row[:, ~np.isin(range(row.shape[1]), axes)]
    if cells.where(_UNIT.fullmatch).all():
        return True
    named = (rest.kinds == NUMBER) | ((rest.kinds == TEXT) & ~rest.where(_UNIT.fullmatch))
    unknown = cells.where(lambda word: not word or word.lower() in MISSING)
    return bool(rest.codes.size and not (named.any() or unknown.any() or NUMBER in cells.kinds))


def _name_column(body: Table, headings: Headings, axes: list[int]) -> int | None:
    """The first likely column that tells the positions apart."""
    texts = np.flatnonzero((body.kinds == TEXT).all(axis=0)).tolist()
    first = [] if body[:, [0]].where(re.compile(r"\d*[.,]\d*[1-9]\d*").fullmatch).any() else [0]
    likely = [c for c in (*headings.called(_NAMES), *first, *texts) if c not in axes]
    positions = len(np.unique(body.codes[:, axes], axis=0))
    apart = (c for c in likely if len(set(body.column(c))) >= positions)
    return next(apart, likely[0] if likely else None)


def _is_bare_list(table: Table, told: bool) -> bool:
    """Whether a table without headings is two columns of patches, and perhaps one of distances."""
    if table.shape[1] not in (2, 3) or TEXT in table.kinds[:, 2:]:
        return False
    ends = table[:, [0, 1]]
    if not ends.where(lambda word: plain_id(word).isdecimal()).all() and (ends.kinds != TEXT).any():
        return False
    ids = np.vectorize(plain_id, otypes=[object])(ends.texts)
    diagonal = {plain_id(word) for word in table.words[table.codes.diagonal()]}
    if len(ids) == table.shape[1] and (set(ids.flat) <= {"0", "1"} or diagonal <= {"0", ""}):
        return False  # a small matrix
    # Patches recur in a list of pairs, as the numbers in a list of positions do not.
    recurs = table.shape[1] == 3 or bool(set(ids[0]) & set(ids[1:].flat))
    own_pairs = len(set(ids[:, 0])) == len(ids) and (ids[:, 0] == ids[:, 1]).any()
    hubs = len(set(ids[:, 0])) < len(ids) and bool(set(ids[:, 0]) & set(ids[:, 1]))
    # Conefor's lists may leave pairs out, but then name no patch twice in a row, and skip few ids.
    numbers = sorted({int(word) for word in ids.flat if word.isdecimal() and len(word) < 10})
    sparse = table.shape[1] == 3 and numbers and numbers[-1] - numbers[0] < 2 * len(numbers)
    sparse = sparse and (ids[:, 0] != ids[:, 1]).all() and not is_numbering(list(ids[:, 0]))
    likely = hubs or sparse or told or len(set(ids.flat)) <= len(ids) + 1
    return bool(recurs and not own_pairs and likely)


def _read_pairs(body: Table, headings: Headings, columns: Roles, reader: Reader) -> Patches:
    """Corridors, or pairs with a distance or a weight (Conefor, Graphab, Circuitscape)."""
    ends, kinds = body[:, [columns["from"], columns["to"]]], body.kinds
    ends.refuse_nameless("patch")
    pairs, names = numbered(ends.texts)
    both = tuple(headings[columns[end]] for end in ("from", "to"))
    others = [i for i, text in enumerate(headings) if text and i not in columns.values()]
    values = [i for i in others if TEXT not in kinds[:, i] and kinds[:, i].any()]
    strengths = [i for i in headings.matching(_STRENGTH) if i in values][:1]
    lengths = [i for i in headings.matching(_DISTANCE) if i in others and NUMBER in kinds[:, i]]
    likely = strengths if reader.values == "weights" else lengths
    column = columns.get("distance", likely[0] if likely else None)
    if (closed := (body[:, strengths].numbers() == 0).any(axis=1)).any():
        reader.note(f"A 0 in column {headings[strengths[0]]!r} means no link ({closed.sum()}).")
    body, pairs = body[~closed], pairs[~closed]
    listed = len(np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0))
    crowded = len(names) > 2 and listed > 0.75 * len(names) * (len(names) - 1) / 2
    if unused := [headings[i] for i in values if i != column and NUMBER in kinds[:, i]]:
        wanted = reader.distance or reader.values or (crowded and not reader.columns)
        if column is None and wanted:
            raise Doubt(
                f"{'nearly every pair is listed, but ' if crowded else ''}no column is called a "
                f"distance. Give columns={(*both, unused[0])!r}, with a dispersal distance or with "
                f"values='weights'; or give columns={both!r} alone, to link every listed pair"
            )
        reader.note(f"Columns of numbers that give no distance or weight: {listing(unused)}.")
    if column is None:
        _refuse_distance(reader, "it lists its links")
        return _listed_patches("links", names, pairs, 1, reader)
    cells = body[:, [column]]
    amounts = _distances_in(cells, reader)[:, 0]
    stated = "distances" if column in headings.matching(_DISTANCE) else None
    kind = reader.values or stated or _kind_of(amounts[pairs[:, 0] != pairs[:, 1]], reader)
    reader.note(f"The {kind} are in column {headings[column]!r}.")
    if reader.distance or kind == "weights":
        advice = "fill it in, or write Inf" if reader.distance else "fill it in, or write 0"
        cells.refuse(np.isnan(amounts), f"should be a {kind[:-1]}; {advice}")
    elif crowded or not both[0]:
        raise Doubt(
            f"column {headings[column]!r} holds the distances of pairs that need not be linked; "
            f"{_NEEDS_DISTANCE} (float('inf') links every listed pair), or values='weights' if "
            "they are chances of dispersal or other weights"
        )
    if np.isnan(amounts).any():
        kind, amounts = "links", amounts != np.inf
    return _listed_patches(kind, names, pairs, amounts, reader)


def _kind_of(values: np.ndarray, reader: Reader) -> str:
    """What unnamed numbers are. Conefor's are distances, chances of dispersal, or 0 and 1."""
    if not (values <= 1).all():
        return "distances"
    if not reader.distance:
        return "weights" if 0 in values or (values == 1).all() else "distances"
    advice = (
        "chances of dispersal or links; if so, give values='weights' and no dispersal distance, "
        "and if not, values='distances'"
    )
    if 0 in values:
        raise Doubt(f"distances of 0 between different patches, and none above 1, suggest {advice}")
    reader.alert(f"No distance is above 1, so they may be {advice}.")
    return "distances"


def _read_graph(graph: GraphData, reader: Reader) -> Patches:
    reader.notes += graph.notes
    kind, lengths = reader.values or "distances", ["distance", "dist", "length"]
    keys = ["weight"] if kind == "weights" else lengths + ["weight"] * bool(reader.values)
    values = graph.edge_numbers(keys)
    if not reader.values and any(data.get("weight", 1) != 1 for *_, data in graph.edges):
        reader.alert("The edges' weights are ignored. values='weights' keeps them.")
    if kind == "distances" and (np.isnan(values).any() or not len(values)):
        _refuse_distance(reader, "it lists its links")
        kind, values = "links", 1.0 * (values != np.inf)
    values[np.isnan(values)] = 1
    names, directed = distinct(graph.names, reader.notes), graph.directed and not reader.distance
    return _listed_patches(kind, names, graph.ends, values, reader, directed)


def _refuse_distance(reader: Reader, holds: str) -> None:
    if reader.distance:
        raise Doubt(f"{holds}, so a dispersal distance has no use; leave it out")


def _distances_in(cells: Table, reader: Reader) -> np.ndarray:
    """Distances, with NaN where one is missing and infinity where there is no way."""
    values = cells.numbers(infinite=True)
    values[(cells.kinds == MARK) & (values != np.inf)] = np.nan  # a dash is not a distance of 0
    if (closed := values == -1).any():
        reader.note("A distance of -1 means that there is no way, as in Circuitscape.")
        values[closed] = np.inf
    cells.refuse(values < 0, "is negative, which a distance cannot be; correct it")
    return values


def _patch_grid(table: Table, reader: Reader) -> Cells:
    """The matrix in a table."""
    cells = table.trimmed()
    if cells.shape[0] == cells.shape[1] and (cells.kinds == NUMBER).all():
        grid, body = Cells(np.empty(0)), cells
        if _has_ids(cells, reader.circuitscape):
            grid.rows = grid.columns = [plain_id(label) for label in cells.row(0)[1:]]
            reader.note("The first row and column hold the ids of the patches.")
            body = cells[1:, 1:]
    else:
        grid, body = find_grid(table, reader)
    kept = ([key(label) not in TOTALS for label in labels] for labels in grid.labels(body))
    body = grid.keep(body, *kept)
    if body.shape[0] != body.shape[1] and not {*grid.rows} & {*grid.columns}:
        raise ValueError(_NO_LAYOUT)
    grid.refuse_unlabelled(body)
    grid.values = body.numbers(infinite=True)
    if reader.distance and not np.isin(np.nan_to_num(grid.values), (0, 1)).all():
        grid.values = _distances_in(body, reader)
    return grid


def _has_ids(cells: Table, circuitscape: bool) -> bool:
    """Whether the first row and column are ids, and not the distances from a first patch."""
    values = cells.numbers()
    ids, inner = values[0, 1:], values[1:, 1:]
    if len(ids) < 2 or (ids != values[1:, 0]).any() or (ids % 1).any() or (np.diff(ids) <= 0).any():
        return False
    # Distances from one patch would leave room for the distances among the others.
    possible = (np.abs(ids[:, None] - ids) <= inner) & (inner <= ids[:, None] + ids)
    like_ids = (ids == np.arange(1, len(ids) + 1)).all() or (inner % 1).any()
    far_off = (inner > 3 * (ids[:, None] + ids)).any()
    return circuitscape or bool(far_off or (like_ids and not possible.all()))


def _matrix_patches(grid: Cells, reader: Reader) -> Patches:
    values, names = _aligned(grid, reader, False)
    others = ~np.eye(len(values), dtype=bool)
    gaps = 0 in values[others] or (np.isnan(values) & np.isnan(values.T) & others).any()
    links = np.isin(np.nan_to_num(values[others]), (0, 1)).all()
    if values.shape != grid.values.shape and not reader.values and (links or gaps):
        raise ValueError(_NO_LAYOUT)  # more likely a food web than a part of a landscape
    if not reader.distance:
        kind = "weights" if reader.values == "weights" else "links"
        return Patches(kind, np.nan_to_num(values, posinf=np.inf), names)
    if links and gaps:
        _refuse_distance(reader, "the matrix holds only 0 and 1, which are links")
    if (values.diagonal() > 0).any() and ((values > values.T) & (values.T > 0)).any():
        raise ValueError(
            "this is no matrix of distances, as it is neither symmetric nor 0 on its diagonal; "
            "give a list headings such as x,y or from,to, or name its own with columns="
        )
    return Patches("distances", values, names)


def _aligned(grid: Cells, reader: Reader, pivoted: bool) -> tuple[np.ndarray, list[str] | None]:
    """A square matrix with a row and a column for each patch that either names, and the names.

    `pivoted`: the labels are certainly names of patches, even if the two sides share none.
    """
    rows, columns = grid.rows, grid.columns
    down, across = match_keys(rows, columns) if {*rows} != {*columns} else (rows, columns)
    square = grid.values.shape[0] == grid.values.shape[1]
    facing = square and all(a == b or a not in across for a, b in zip(down, across, strict=False))
    if rows and columns and down != across and (pivoted or ({*down} & {*across} and not facing)):
        if len({*down}) < len(down) or len({*across}) < len(across):
            raise ValueError("some labels are repeats; give each patch one row and one column")
        label = dict(zip(down + across, rows + columns, strict=True))
        order = list(dict.fromkeys(across + down if down[0] in across else down + across))
        check_size(len(order), "patches")
        alone = [label[text] for text in sorted({*down} ^ {*across})]
        reader.note_any(alone, "Patches with only a row or only a column: {}.")
        frame = pd.DataFrame(grid.values, down, across).reindex(index=order, columns=order)
        return frame.to_numpy(), [label[text] for text in order]
    if not square or not grid.values.size:
        raise ValueError(_NO_LAYOUT)
    if rows and columns and down != across:
        reader.alert("Row k and column k are one patch, though their labels differ.")
    return grid.values, distinct(columns or rows, reader.notes) or None


def _listed_patches(
    kind: str, names: list[str], pairs: Any, values: Any, reader: Reader, directed: bool = False
) -> Patches:
    """Routes that go both ways unless `directed`. A pair that is not listed has none."""
    check_size(len(names), "patches")
    matrix = np.full((len(names),) * 2, np.nan)
    np.fmin.at(matrix, tuple(pairs.T), values)
    if not directed:
        back = np.isnan(matrix) | ((matrix > matrix.T) & (kind == "distances"))
        matrix = np.where(back, matrix.T, matrix)
    if kind != "links" and not np.allclose(matrix[tuple(pairs.T)], values):
        reader.note(f"A pair that is listed with several {kind} has the smallest.")
    matrix[np.isnan(matrix)] = np.inf if kind == "distances" else 0
    return Patches(kind, matrix, names)
