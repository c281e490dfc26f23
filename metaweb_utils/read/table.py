"""A grid of cells that remembers where each came from, and the records below its headings."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Self

import numpy as np
import pandas as pd

from metaweb_utils.read.headings import Headings
from metaweb_utils.read.names import MISSING, clean, key, plain_id
from metaweb_utils.read.reader import MAX_NODES, TooLarge

BLANK, NUMBER, MARK, TEXT = range(4)
MAX_COLUMNS = MAX_NODES + 20  # room for labels and totals
MAX_CELLS = 2 * MAX_COLUMNS**2
HEADER_ROWS = 30  # how far down the headings may be, below a title
TOTALS = ("total", "totals", "sum")
TRACE = float(np.finfo(float).tiny)  # stands for an amount that was too small to measure

_BELOW = re.compile(r"[<≤] ?\d*[.,]?\d+ ?%?")
_NUMBER = re.compile(
    r"[+\-−]?(\d{1,3}([ ,.'’]\d{3})+([.,]\d*)?|\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)? ?%?"
)
_GROUPED = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_MARKS = (
    dict.fromkeys(["x", "×", "+", "true", "yes", "✓"], 1.0)
    | dict.fromkeys(["-", "–", "—", ".", "false", "no"], 0.0)
    | dict.fromkeys(["tr", "tr.", "trace"], TRACE)
    | dict.fromkeys(MISSING, np.nan)
    | dict.fromkeys(["inf", "+inf", "infinity", "∞"], np.inf)
)
_NOT_A_NAME = re.compile(r"[-–—?.]*|#[A-Z/0]+[!?]|#N/A")
_FOOTNOTE = re.compile(r"^(#|\*|(sources?|notes?|exported|generated|end of)\b)|: |(\S+ ){5}", re.I)


def is_footnote(text: str) -> bool:
    """Whether a cell that stands alone in its row is prose, and not the name of a species."""
    return bool(_FOOTNOTE.search(text[:400]))


def _kind(word: str) -> int:
    word = word.lower()
    if not 0 < len(word) <= 400:  # no number is longer, and the patterns would be slow to say so
        return TEXT if word else BLANK
    if _NUMBER.fullmatch(word):
        return NUMBER
    return MARK if word in _MARKS or _BELOW.fullmatch(word) else TEXT


@dataclass(frozen=True)
class Table:
    """Cells as `codes` into their distinct `words`, so that a large matrix stays small and fast.

    `lines` and `places` number the rows and columns as the source does, from 1. `lengths` counts
    the cells that each row had before it was padded. `wrapped` has the lines of each word that
    had several. `nodes` is a table of species, and `notes` are remarks, that came with this one.
    """

    codes: np.ndarray
    words: np.ndarray
    word_kinds: np.ndarray
    lines: np.ndarray
    places: np.ndarray
    lengths: np.ndarray
    decimal: str | None = None
    wrapped: dict[str, str] = field(default_factory=dict)
    nodes: "Table | None" = None
    notes: tuple[str, ...] = ()

    @classmethod
    def from_rows(
        cls, rows: Iterable[tuple[int, Sequence[Any]]], decimal: str | None, ragged: bool = True
    ) -> Self:
        """From (row number, cells). Row lengths mean nothing in a source that is not `ragged`."""
        vocabulary: dict[Any, int] = defaultdict(count(1).__next__, {"": 0})
        flat, lines, lengths, width = array("i"), array("i"), array("i"), 0
        for line, cells in rows:
            width = max(width, len(cells))
            if width > MAX_COLUMNS or width * len(lines) > MAX_CELLS:
                raise TooLarge(
                    f"row {line} takes the table past the limit of {MAX_NODES:,} species or "
                    f"{MAX_CELLS // 10**6} million cells; use a subset"
                )
            flat.extend(map(vocabulary.__getitem__, cells))
            lines.append(line)
            lengths.append(len(cells))
        merged, words = pd.factorize(np.array([clean(word) for word in vocabulary], dtype=object))
        codes = np.zeros((len(lines), width), dtype=np.int32)
        codes[np.arange(width) < np.array(lengths)[:, None]] = merged.astype(np.int32)[flat]
        kinds = np.array([_kind(word) for word in words], dtype=np.int8)
        sizes = np.array(lengths) if ragged else np.full(len(lines), width)
        wrapped = {clean(word): word for word in vocabulary if "\n" in str(word)}
        places = np.arange(1, width + 1)
        return cls(codes, words, kinds, np.array(lines), places, sizes, decimal, wrapped)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, decimal: str | None) -> Self:
        """From a DataFrame, with its headings and index unless they are pandas' own numbering."""
        if frame.index.nlevels > 1:
            frame = frame.reset_index()
        if frame.columns.nlevels > 1:
            raise ValueError("the DataFrame has several levels of columns; keep one (droplevel)")
        index = not (isinstance(frame.index, pd.RangeIndex) and frame.index.name is None)
        headings = ["" if str(name).startswith("Unnamed: ") else name for name in frame.columns]
        corner = "\\".join(str(axis.name or "") for axis in frame.axes).rstrip("\\")
        cells = frame.astype(object).where(frame.notna(), "").to_numpy()
        if index:
            cells = np.column_stack([frame.index.to_numpy(dtype=object), cells])
        rows = list(enumerate(cells, 1))
        if index or not isinstance(frame.columns, pd.RangeIndex):
            rows.insert(0, (0, [corner] * index + headings))
        return cls.from_rows(rows, decimal)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    @property
    def kinds(self) -> np.ndarray:
        """BLANK, NUMBER, MARK or TEXT for each cell."""
        return self.word_kinds[self.codes]

    @property
    def texts(self) -> np.ndarray:
        return self.words[self.codes]

    def __getitem__(self, index: Any) -> Self:
        """Some rows, or some rows and columns, each chosen by a slice, a list or a mask."""
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        codes, lines, lengths = self.codes[rows][:, columns], self.lines[rows], self.lengths[rows]
        return replace(self, codes=codes, lines=lines, places=self.places[columns], lengths=lengths)

    def trimmed(self) -> Self:
        """Without its empty rows and columns."""
        return self[self.codes.any(axis=1), self.codes.any(axis=0)]

    def row(self, number: int) -> Headings:
        return Headings(self.words[self.codes[number]])

    def column(self, number: int) -> np.ndarray:
        return self.words[self.codes[:, number]]

    def each(self, function: Callable[[str], Any], dtype: type) -> np.ndarray:
        """A function of each cell's text, which is called once for each distinct word."""
        used = pd.unique(self.codes.ravel("K"))
        results: np.ndarray = np.zeros(len(self.words), dtype)
        results[used] = [function(word) for word in self.words[used]]
        return results[self.codes]

    def where(self, test: Callable[[str], Any]) -> np.ndarray:
        """Which cells have a text that passes `test`."""
        return self.each(lambda word: bool(test(word)), bool)

    def filled(self, cells: Any, *words: str) -> Self:
        """With one word in all the chosen cells, or a word in each."""
        codes = self.codes.copy()
        codes[cells] = [len(self.words) + i if word else 0 for i, word in enumerate(words)]
        kinds = np.append(self.word_kinds, [_kind(word) for word in words]).astype(np.int8)
        return replace(self, codes=codes, words=np.append(self.words, words), word_kinds=kinds)

    def place(self, row: Any, column: Any = 0) -> str:
        """Where a cell stands in the source, and what it holds."""
        word = self.words[self.codes[row, column]]
        what = repr(word[:60]) if word else "the empty cell"
        return f"row {self.lines[row]}, column {self.places[column]}: {what}"

    def refuse(self, cells: np.ndarray, problem: str, kind: type = ValueError) -> None:
        """Raise for the first of the marked cells, if there is one."""
        if cells.any():
            raise kind(f"{self.place(*np.unravel_index(cells.argmax(), self.shape))} {problem}")

    def refuse_nameless(self, what: str, advice: str = "") -> None:
        """Refuse the cells that cannot be an end of a link."""
        self.refuse(self.codes == 0, f"should name a {what}; fill it in or delete the row{advice}")
        problem = f"is not a {what}; correct it or delete the row{advice}"
        self.refuse(self.where(_NOT_A_NAME.fullmatch), problem)

    def numbers(self, infinite: bool = False) -> np.ndarray:
        """The cells as numbers, with NaN for those that are empty or marked as missing."""
        self.refuse(self.kinds == TEXT, "is not a number; correct it, or delete its row or column")
        words = self.words[pd.unique(self.codes[self.kinds == NUMBER])]
        proved = set(map(_own_decimal_mark, words)) - {None}
        decimal = proved.pop() if len(proved) == 1 else self.decimal
        if decimal is None:
            unsure = self.where(lambda word: "," in word and _GROUPED.fullmatch(word))
            self.refuse(unsure, "can be read two ways; give decimal=',' or decimal='.'")
        values = self.each(lambda word: _number(word, decimal or "."), float)
        if not infinite:
            self.refuse(np.isinf(values), "is not a finite number; correct it")
        return values

    def row_of_headings(self, names: Iterable[object]) -> int:
        """The first row that holds the headings that the user named, or else the likeliest row."""
        head, wanted = self[:HEADER_ROWS], {key(str(name)) for name in names}
        complete = (i for i, row in enumerate(head.texts) if wanted <= set(map(key, row)))
        return next(complete, int((head.codes != 0).sum(axis=1).argmax()))

    def without_prose(self, headed: bool = False) -> Self:
        """Without titles, comments, footnotes and a row of totals."""
        first, filled = self.column(0), (self.codes != 0).sum(axis=1)
        prose = np.zeros(len(first), dtype=bool)
        for row in np.flatnonzero((filled == 1) & (self.codes[:, 0] != 0)):
            prose[row] = is_footnote(first[row]) or (not headed and row == 0)
        if len(first) and key(first[-1]) in TOTALS:
            prose[-1] = (self[-1:].kinds == TEXT).sum() == 1
        return self[~prose] if headed else self[~prose].trimmed()

    def records(self, row: int, named: bool = False, advice: str = "") -> tuple[Headings, Self]:
        """The headings in `row`, and the records below, each cell under its own heading.

        R's write.table gives its row names no heading, so the others stand one column too far left.
        Such names are distinct whole numbers, or any distinct text if the rows may be `named`.
        """
        headings, below = self.row(row), self[row + 1 :]
        body = below[(below.codes != self.codes[row]).any(axis=1)].without_prose(headed=True)
        if not len(body.lines):
            raise ValueError(f"there are no links or patches below row {self.lines[row]}")
        if not headings[-1] and (body.lengths == self.lengths[row] + 1).all():
            names = body.column(0)
            apart = len(set(names)) == len(names)
            if apart and (named or all(map(str.isdecimal, names))) and not _ends_in_amounts(below):
                headings = Headings(["", *headings[:-1]])
        last = max(column for column, heading in enumerate(headings) if heading)
        advice = f"add one, or put quotes round a name or number that holds the separator{advice}"
        body[:, last + 1 :].refuse(body.codes[:, last + 1 :] != 0, f"has no heading; {advice}")
        return headings, body


def _ends_in_amounts(body: Table) -> bool:
    """Whether the column without a heading is the last: two ids, and then an amount."""
    if body.shape[1] != 3 or (body.kinds != NUMBER).any():
        return False
    first, second, third = map(set, body.texts.T)
    few = len(first | second) <= len(body.lines) + 1
    return bool(few and first & second and not second & third)


def _own_decimal_mark(word: str) -> str | None:
    """The decimal mark that a number proves: none for 12 or 1,234, and a comma for 1.234.567."""
    marks = re.findall("[.,]", word)
    if not marks or _GROUPED.fullmatch(word):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]


def _number(word: str, decimal: str) -> float:
    if _kind(word) != NUMBER:
        return _MARKS.get(word.lower(), TRACE) if word else np.nan
    grouping = "," if (_own_decimal_mark(word) or decimal) == "." else "."
    digits = re.sub(f"[ '’{grouping}]", "", word).replace(",", ".").replace("−", "-")
    return float(digits[:-1]) / 100 if digits.endswith("%") else float(digits)


def numbered(ends: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Pairs of names as pairs of numbers, counted as the names appear, and those names."""
    numbers, names = pd.factorize(ends.ravel())
    if all(_kind(name) in (BLANK, NUMBER) for name in names):
        # A spreadsheet may write the id 8 as 8.0 in one column only.
        merged, names = pd.factorize(np.array([plain_id(name) for name in names], dtype=object))
        numbers = merged[numbers]
    return numbers.reshape(-1, 2), list(names)
