"""Finding a matrix in a table: its title, labels and footnotes."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate, compress, product
from typing import Any

import numpy as np

from metaweb_utils.read.headings import role
from metaweb_utils.read.names import key, plain_id
from metaweb_utils.read.reader import Reader, check_size
from metaweb_utils.read.table import BLANK, HEADER_ROWS, NUMBER, TEXT, Table, is_footnote

_GENUS = re.compile(r"[A-Z][a-z]+\.?")
_EPITHET = re.compile(r"(?!yes|true|false|nan|null|trace)[a-z-]{3,}|(spp?|cf|nr)(\b|\d).*")
_GROUP = re.compile("order|family|class|guild|group|type|level", re.I)


@dataclass
class Cells:
    """The numbers of a matrix, with NaN where a cell is empty, and its labels if it has any."""

    values: np.ndarray
    rows: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    corner: str = ""
    backwards: bool = False  # its inputs and exports show that the flows run from column to row

    def labels(self, body: Table) -> tuple[list[str], list[str]]:
        """The labels of the rows and of the columns of `body`, blank if it has none."""
        return self.rows or [""] * body.shape[0], self.columns or [""] * body.shape[1]

    def keep(self, body: Table, rows: Any, columns: Any) -> Table:
        """Keep only the marked labels, and return their cells."""
        self.rows = list(compress(self.rows, rows))
        self.columns = list(compress(self.columns, columns))
        return body[rows, columns]

    def refuse_unlabelled(self, body: Table) -> None:
        """Refuse a row or column without a label, where the others have one."""
        problem = "has values but no label{}; name the species, or delete the cells"
        if "" in self.rows:
            raise ValueError(f"row {body.lines[self.rows.index('')]} {problem.format('')}")
        if "" in self.columns:
            cells = body[:, [self.columns.index("")]]
            hint = f" (see row {cells.lines[(cells.codes != 0).argmax()]})"
            raise ValueError(f"column {cells.places[0]} {problem.format(hint)}")


def array_grid(source: object) -> Cells:
    """An array, nested list or sparse matrix as a grid without labels."""
    check_size(max(getattr(source, "shape", ()), default=0), "species")
    try:
        values = np.asarray(source.toarray() if hasattr(source, "toarray") else source, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or not values.size:
        raise ValueError(
            "read_web takes a path, a DataFrame, a networkx graph or a matrix of numbers, "
            f"and this {type(source).__name__} is none of them"
        )
    if (bad := np.isinf(values) | (values < 0)).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(f"row {row}, column {column} (from 0) is negative or infinite; correct it")
    return Cells(values)


def find_grid(whole: Table, reader: Reader) -> tuple[Cells, Table]:
    """The labels of the matrix in a table, and its cells, which are yet to become `values`."""
    if (whole.words == "0")[whole.codes].any():  # so empty columns at the end are stray separators
        whole = whole[:, : np.flatnonzero(whole.codes.any(axis=0))[-1] + 1]
    table = whole.trimmed()
    top, headed = _top_row(table)
    if top:
        reader.note(f"What is above row {table.lines[top]} is a title.")
    table = _without_footnotes(table[top:], reader).trimmed()
    header: list[str] = table.row(0) if headed else []
    body = table[int(headed) :]
    if not body.codes.size or table.shape[1] < 2:
        raise ValueError(
            "this is neither a matrix nor a list of links, which need at least two columns and a "
            "row of data; separate the columns with commas, semicolons or tabs"
        )
    labelled = _has_row_labels(body, header)
    if not labelled and (body.codes == 0).any():
        body = _with_empty_lines(whole, table, headed)
    elif labelled and not headed and whole.shape[1] - body.places[0] == body.shape[0]:
        # Square with its empty columns, which are species that eat nothing.
        body = whole[np.isin(whole.lines, body.lines), body.places[0] - 1 :]
    # A short row is a slip, unless the file leaves its zeros out.
    length = table.lengths[0] if headed else body.lengths.max()
    short = body.lengths < min(length, body.places[-1])
    if short.any() and (body.words == "0")[body.codes].any():
        raise ValueError(
            f"row {body.lines[short][0]} has {body.lengths[short][0]} cells where others have "
            f"{length}; complete it, or look for an extra cell in the longest row"
        )
    if labelled and headed:
        return _labels(body, header, table.lengths[0])
    rows = list(body.column(0)) if labelled else []
    return Cells(np.empty(0), rows, header), body[:, int(labelled) :]


def is_numbering(labels: list[str]) -> bool:
    """Whether labels only count, as in 1, 2, 3 or 0, 1, 2 or V1, V2, V3."""
    ways = product(("", "V", "X"), (0, 1))
    return any(labels == [f"{stem}{first + i}" for i in range(len(labels))] for stem, first in ways)


def binomials(genera: list[str], epithets: list[str], caption: str) -> list[str]:
    """Whole names, if these look like genera and species. A blank repeats the genus before it."""
    filled: Iterable[str] = accumulate(genera, lambda before, genus: genus or before)
    pairs = list(zip(filled, epithets, strict=True))
    likely = sum(bool(_GENUS.fullmatch(g) and _EPITHET.fullmatch(e)) for g, e in pairs)
    if 2 * likely <= len(pairs) or sum(map(bool, genera)) < 2 or _GROUP.search(caption):
        return []
    return [f"{genus} {epithet}" if epithet else genus for genus, epithet in pairs]


def _top_row(table: Table) -> tuple[int, bool]:
    """The first row of the matrix, and whether it holds labels."""
    head = table[:HEADER_ROWS]
    kinds = head.kinds
    names = (kinds[:, 1:] == TEXT).sum(axis=1)
    used = table.codes[HEADER_ROWS:, 1:].any(axis=0) | (kinds[names.argmax() :, 1:] != 0).any(0)
    filled = (kinds != BLANK).sum(axis=1)
    if (numbered := _numbered_header(head)) is not None:
        return numbered, True
    if names.max() and 2 * (filled[names.argmax()] - (kinds[names.argmax(), 0] != 0)) >= used.sum():
        top = int(names.argmax())
        while top + 1 < len(names) and names[top + 1] == names[top] > 1:
            top += 1
        if 2 * names[top] >= (kinds[top, 1:] == NUMBER).sum() and kinds[top, 0] != NUMBER:
            return top, True
    short = head.lengths < np.median(table.lengths)
    titles = (kinds[:, 0] == TEXT) & ((filled == 1) | short)
    sparse = 2 * (filled - 1).sum() < kinds[:, 1:].size
    if sparse and not short.any() and (kinds[1:, 0] == TEXT).all():
        titles[:] = False  # species that nothing eats, with blanks for zeros
    top = int(titles.argmin())
    return top, _is_numeric_header(table[top:])


def _numbered_header(head: Table) -> int | None:
    """Ecopath's headings: two labels, then the numbers that stand before the rows' names."""
    for top in range(min(5, len(head.lines) - 2) if head.shape[1] > 2 else 0):
        labels, below = head.row(top)[2:], head[top + 1 : top + 3]
        first, *side = map(plain_id, (labels[0], *below.column(0)))
        counts = first.isdecimal() and side == ["1", "2"]
        if counts and head.kinds[top, 0] != NUMBER and (below.kinds[:, 1] == TEXT).all():
            return top if len(set(labels)) == len(labels) else None
    return None


def _is_numeric_header(table: Table) -> bool:
    first, side = table.row(0), list(table.column(0)[1:])
    if len(side) < 2:
        return False
    corner, labels = first[0], [label for label in first[1:] if label]
    distinct = len(set(labels)) == len(labels) >= len(first) - 2 and len(set(side)) == len(side)
    if not corner:
        return distinct and len(labels) > 1 and all(side[:-1])
    if table[[0], [0]].kinds[0, 0] == TEXT:
        known = {*side, *_leading_numbers(side)}
        return distinct and (set(labels) <= known or (len(labels) > 2 and is_numbering(labels)))
    counts = len(first) > 2 and is_numbering(first)
    return counts and (len(side) == len(first) or side == labels)


def _leading_numbers(labels: list[str]) -> dict[str, str]:
    """Labels such as "3 Perch", by their numbers."""
    found = (re.match(r"(\d+)[.):]? \D", label) for label in labels)
    return {match[1]: match.string for match in found if match}


def _without_footnotes(table: Table, reader: Reader) -> Table:
    end, labels = len(table.lines), set(table.row(0))
    while end > 1:
        first, *others = table.row(end - 1)
        prose = is_footnote(first) and not (table[[end - 1]].kinds == NUMBER).any()
        if not prose or first in labels or (any(others) and table.lengths[end - 1] > len(others)):
            break
        end -= 1
    if end < len(table.lines):
        reader.note(f"What is below row {table.lines[end - 1]} is a footnote.")
    return table[:end]


def _has_row_labels(body: Table, header: list[str]) -> bool:
    labels, wordy = list(body.column(0)), (body[:, [0]].kinds == TEXT).mean() >= 0.5
    if wordy or not header:
        return bool(wordy)
    if not header[0] or not header[-1] or _text_columns(body):
        return True
    ids = len(set(labels)) == len(labels) and (is_numbering(labels) or set(header[1:]) <= {*labels})
    return ids and body.shape[0] != body.shape[1]


def _with_empty_lines(whole: Table, table: Table, headed: bool) -> Table:
    """Where blanks stand for zeros and rows have no labels, an empty row is a species."""
    above = whole.lines[(whole.lines < table.lines[0]) & whole.codes.any(axis=1)]
    start = table.lines[0] if headed else above.max(initial=-1)
    rows = (whole.lines > start) & ((whole.lengths > 1) | whole.codes.any(axis=1))
    body = whole[rows, np.isin(whole.places, table.places) if headed else slice(None)]
    if headed and body.lengths.max(initial=0) < table.lengths[0] - 1:
        raise ValueError(f"row {start} has more labels than any row has cells; correct it")
    if not headed and body.shape[1] == body.shape[0] + 1 and not body.codes[:, -1].any():
        return body[:, :-1]  # a stray separator
    if body.shape[0] != body.shape[1]:
        raise ValueError(
            f"the matrix has empty cells and no row labels, and its {body.shape[0]} rows do not "
            f"match its {body.shape[1]} columns; label the rows and columns, or write the zeros"
        )
    return body


def _text_columns(body: Table) -> int:
    """How many columns of names follow the first column."""
    is_text = (body[:, 1 : min(6, body.shape[1] - 1)].kinds == TEXT).all(axis=0)
    return int(np.append(is_text, False).argmin())


def _row_names(side: Table, header: list[str]) -> tuple[list[str], int]:
    """Of several columns of names, the species, and the column whose heading speaks of them."""
    first = int(not (side.kinds[:, 0] == TEXT).all())
    columns = {i: list(side.column(i)) for i in reversed(range(first, side.shape[1]))}
    own, across = {i: set(names) for i, names in columns.items()}, set(header[side.shape[1] :])
    titled = [i for i in columns if role(header[i])]
    if not any(key(text).startswith("gen") for text in header[: side.shape[1]]):
        # Beside a column of individuals, that of their species has repeats.
        repeating = [i for i in own if 1.5 * len(own[i]) < len(side.lines)]
        titled += [i for i in repeating if key(header[i]) == "species"]
    best = max(own, key=lambda i: (len(own[i] & across), i in titled, len(own[i])))
    names, last = columns[best], side.shape[1] - 1
    for i in list(columns)[:-1]:
        whole = binomials(columns[i - 1], columns[i], header[i - 1])
        if whole and ({*whole} & across or not {*names} & across) and titled not in ([i], [i - 1]):
            return whole, i
    if len(set(names)) == len(names) or set(names) & across or titled or len(columns) == 1:
        return names, best if titled else last
    return [" ".join(parts) for parts in zip(columns[last - 1], columns[last], strict=True)], last


def _labels(body: Table, header: list[str], header_length: int) -> tuple[Cells, Table]:
    """The labels of a matrix that has them on both sides, and the rest of its cells."""
    rows = list(body.column(0))
    numbers = _leading_numbers(rows)
    if texts := _text_columns(body):
        rows, column = _row_names(body[:, : texts + 1], header)
        # Numbered rows have their names beside, and perhaps the same numbers as column labels.
        numbers = dict(zip(map(plain_id, body.column(0)), rows, strict=True)) | {"": ""}
        header = [header[column], *header[texts + 1 :]]
    # R's write.table leaves out the corner.
    shifted = header[0] and not header[-1] and (body.lengths == header_length + 1).all()
    if shifted and (header[0] in rows or not set(header) & set(rows)):
        header = ["", *header[:-1]]
    ids = [label for label in header[1:] if label[:1].isdigit()]
    stray = [label for label in ids if plain_id(label) not in numbers]
    if texts and 0 < 2 * len(stray) <= len(ids):
        raise ValueError(f"a column is numbered {stray[0]!r}, but no row is; correct it")
    columns = [numbers.get(plain_id(label), label) for label in header[1:]]
    return Cells(np.empty(0), rows, columns, header[0]), body[:, texts + 1 :]
