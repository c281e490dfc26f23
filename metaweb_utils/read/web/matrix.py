"""From a matrix to a web: which rows and columns are species, which are one, and who eats whom."""

import difflib
import re
from collections import Counter
from itertools import compress, pairwise, product

import numpy as np
import pandas as pd

from metaweb_utils.read.grid import Cells, binomials, find_grid, is_numbering
from metaweb_utils.read.headings import CONSUMERS, RESOURCES, role
from metaweb_utils.read.names import SAMPLE, key, listing, match_key, match_keys
from metaweb_utils.read.reader import Doubt, Reader, check_size
from metaweb_utils.read.table import BLANK, HEADER_ROWS, MARK, NUMBER, TEXT, Table
from metaweb_utils.read.web.draft import Draft, direction, outside, runs_backwards

_TOTALS = re.compile(
    r"(grand|row|col|column|marginal)?(totals?|sums?)(prey|predators|links|visits|diet)?"
    r"|summe|gesamt|somme|suma|totale|1sum|σ|abundance|numofhostssampled"
)
_TRAITS = re.compile(
    r"(total |mean |average |relative |log |log10 )?("
    r"(numbers?|num|no|nr|n|frequency|freq) (of )\w.*|(num|no|n) (flowers|hosts|individuals).*"
    r"|(body ?|dry |wet )?(mass|size|length|weight)|biomass(es)?|sample size|sampling effort"
    r"|(\w+ )?(abundances?|density|counts?)|floral units|frequency"
    r"|is ?alive|living|trophic ?(level|position)"
    r"|production|consumption|unassimilated.*|[pq] b|ecotrophic efficiency|degree|generality"
    r"|vulnerability|id|latitude|longitude|lat|lon|year|date|month|site|plot|notes?|remarks?|comments?|references?"
    r")( (g|kg|mg|mm|cm))?"
)
_SIGNED = (
    "A signed matrix of effects is not a web. Give skip=['negative'] to take only the positive "
    "cells as links (with flip=True if the rows gain), or keep=['negative'] to take them all"
)
_NOTHING = re.compile(r"[0.,–—-]+(e[+-]?\d+)? ?%?|n/?a|nan|false", re.I)
_COUNTER = re.compile(r"#|n[or]\.?|num(ber)?|id|species", re.I)
_TRUTH = ("true", "false", "yes", "no")
_NUMBERED = re.compile(r"^\d+[.):_ -]+(?=\D)|[(\[][^()\[\]]*\d[^()\[\]]*[)\]]$")
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]$")
_YEAR = re.compile(r"X?(1[89]|20)\d\d")


def web_grid(table: Table, reader: Reader) -> Cells:
    """The matrix in a table, with only the rows and columns that are species."""
    grid, body = find_grid(table, reader)
    body = grid.keep(body, *_not_species(grid, body, reader))
    if not body.codes.size:
        raise ValueError("its rows or its columns are all totals or traits, so it holds no web")
    if reader.skip or reader.keep:
        words = (body.kinds == TEXT) | (body.kinds == MARK)
        body = body.filled(words & body.where(reader.skips), "0")
        body = body.filled(words & body.where(reader.keeps), "trace")
    body.refuse(
        body.kinds == TEXT,
        "is not a number. Put that text in keep= if it is a link; if not, put it or the label of "
        "its row or column in skip=",
    )
    grid.values = body.numbers()
    if reader.skips("negative"):
        grid.values[grid.values < 0] = 0
    elif not reader.keeps("negative") and (grid.values < 0).any():
        marks_only = np.isin(np.nan_to_num(grid.values), (-1, 0, 1)).all()
        body.refuse((grid.values < 0) & ~marks_only, f"is negative. {_SIGNED}", Doubt)
    missing = np.count_nonzero(np.isnan(grid.values) & (body.kinds == MARK))
    reader.note_any(missing, "Cells marked as missing are not links ({}).")
    grid.refuse_unlabelled(_drop_totals(grid, body, reader))
    _refuse_odd_lines(grid.values.T, "column", grid.columns, grid.rows, reader)
    _refuse_odd_lines(grid.values, "row", grid.rows, grid.columns, reader)
    return grid


def with_whole_names(table: Table, reader: Reader) -> Table | None:
    """A matrix with a row of genera and a row of species as one row of headings, if it is one."""
    for row in range(1, min(HEADER_ROWS, len(table.lines) - 1)):
        genera, epithets, following = (table.row(row + step) for step in (-1, 0, 1))
        side = table[row + 1 :, :6]
        left = int(np.flatnonzero((side.kinds == TEXT).mean(axis=0) >= 0.5).max(initial=0)) + 1
        # The Interaction Web DataBase also numbers the species, in a row and in a column.
        first = following.index("1", left) if "1" in following[left : left + 2] else left
        captioned = _COUNTER.fullmatch(following[first - 1]) or not any(following[:first])
        counted = bool(captioned) and is_numbering(following[first:])
        start = first if counted else left
        names = binomials(genera[start:], epithets[start:], genera[start - 1])
        if not names or TEXT in table[[row + 1], start:].kinds:
            continue
        labels = side[:, :left].texts
        whole = set(map(" ".join, labels[:, -2:]))
        if set(epithets[start:]) & set(labels.flat) and not whole & set(names):
            continue  # groups above whole names
        reader.note(f"Rows {table.lines[row - 1]} and {table.lines[row]} hold genus and species.")
        captions = epithets[:left] + following[:left] * counted
        corner = next((text for text in captions if role(text)), "species")
        if genera[start - 1] and role(epithets[start - 1]):
            corner = "\\" + epithets[start - 1]  # beside both rows, so it is about the columns
        rows = [row, *range(row + 1 + counted, len(table.lines))]
        table = table.filled(row, *[corner] * start, *names)
        return table[rows, [*range(left), *range(start, table.shape[1])]]
    return None


def _not_species(grid: Cells, body: Table, reader: Reader) -> tuple[list[bool], list[bool]]:
    """Which rows and columns to keep, going by their labels and by the kind of their cells."""
    labels = grid.labels(body)
    beyond = outside([*labels[0], *labels[1]], reader)
    kinds, truth = body.kinds, body.where(lambda word: word.lower() in _TRUTH)
    empty = (kinds == BLANK) | body.where(_NOTHING.fullmatch)
    givers, takers = (np.array(labels[axis])[~empty.all(axis=1 - axis)].tolist() for axis in (0, 1))
    grid.backwards = runs_backwards(givers, takers, reader)
    # Words, or TRUE and FALSE, in a matrix of numbers describe the species and link nothing.
    numeric = 2 * (kinds == NUMBER).any(axis=0).sum() >= body.shape[1] and len(grid.rows) > 1
    wordy = ((kinds == TEXT) | truth).all(axis=0) & numeric
    keys = [set(map(match_key, own)) for own in labels]

    def is_species(label: str, opposite: set[str], is_wordy: bool = False) -> bool:
        trait = match_key(label) not in opposite and (is_wordy or _is_trait(label))
        no_import = key(label) in ("import", "imports") and label not in givers + takers
        other = trait or _TOTALS.fullmatch(key(label)) or no_import or label in beyond
        return not (label and (reader.skips(label) or other)) or reader.keeps(label)

    rows = [is_species(label, keys[1]) for label in labels[0]]
    columns = [is_species(label, keys[0], wordy[j]) for j, label in enumerate(labels[1])]
    dropped = compress(labels[0] + labels[1], np.logical_not(rows + columns))
    reader.note_any([*dict.fromkeys(dropped)], "Not species, so left out: {}.")
    return rows, columns


def _is_trait(label: str) -> bool:
    bare = re.sub(r"\(.*\)|\[.*\]", "", label[:200]).lower().replace("# of", "number of")
    return bool(_TRAITS.fullmatch(re.sub(r"[\W_]+", " ", bare).strip()))


def _drop_totals(grid: Cells, body: Table, reader: Reader) -> Table:
    """Drop a last row or column that adds up the others."""
    values = np.nan_to_num(grid.values)
    sides = (values, grid.rows, grid.columns), (values.T, grid.columns, grid.rows)
    sums = [_adds_up(lines, labels, reader) for lines, labels, _ in sides]
    rows, columns = (np.ones(size, dtype=bool) for size in values.shape)
    for kept, is_sum, (_, labels, others) in zip((rows, columns), sums, sides, strict=True):
        # A species would have a line on the other side too.
        paired = labels[-1] in {*others} - {""} if labels and others else len(rows) == len(columns)
        kept[-1] = not is_sum or (paired and not all(sums))
    reader.notes += [f"Row {line} holds totals, not a species." for line in body.lines[~rows]]
    reader.notes += [f"Column {at} holds totals, not a species." for at in body.places[~columns]]
    grid.values = grid.values[np.ix_(rows, columns)]
    return grid.keep(body, rows, columns)


def _adds_up(lines: np.ndarray, labels: list[str], reader: Reader) -> bool:
    """Whether the last line is the sum of the rest, too often for it to be chance."""
    rest, last = lines[:-1], labels[-1:]
    evidence = last == [""] or ((rest != 0).sum(axis=0) > 1).sum() > (3 if labels else 1)
    is_sum = np.allclose(rest.sum(axis=0), lines[-1], rtol=1e-3, atol=0)
    return bool(evidence and is_sum) and not any(map(reader.keeps, last))


def _refuse_odd_lines(
    lines: np.ndarray, axis: str, labels: list[str], others: list[str], reader: Reader
) -> None:
    """Refuse a row or column whose numbers are of another kind than all the others."""
    # In a square without the other labels, each line is a species on both axes.
    if not labels or lines.shape[1] < 3 or (len(labels) == lines.shape[1] and not others):
        return
    lines, opposite = np.abs(np.nan_to_num(lines)), set(map(match_key, others))
    alone = np.array([match_key(label) not in opposite for label in labels])
    odd = _odd_lines(lines, two_level=bool(alone.all()))
    if axis == "column" and opposite and (~alone).sum() == len(opposite):
        # Beside a complete square, nothing eats every species in a different amount.
        odd |= (lines > 0).all(axis=1) & (np.ptp(lines, axis=1) > 0)
    if names := [label for label in compress(labels, odd & alone) if not reader.keeps(label)]:
        raise Doubt(
            f"the numbers in {axis} {names[0]!r} are unlike all the others, as a trait's "
            f"would be; give skip={names!r} if so, or keep={names!r} for species"
        )


def _odd_lines(lines: np.ndarray, two_level: bool) -> np.ndarray:
    """The lines that are fractional, above 1, or very large, where the rest never are."""
    large = lines > 1
    top = lines.min(axis=1).argmax()
    if two_level and len(lines) > 1:
        rest = np.delete(lines, top, axis=0)
        if lines[top].min() > max(20, 3 * rest.max()) and (lines[top] > 5 * rest.max(axis=0)).all():
            return np.arange(len(lines)) == top  # such as the flowers that each plant bore
    if two_level and np.count_nonzero(lines[~large.any(axis=1)]) < 20:
        # Among few visits, one species may well be the only one that was counted more than once.
        large &= (lines >= 3).all(axis=1, keepdims=True)
    for unusual, anywhere in ((lines % 1 > 1e-9,) * 2, (large, lines > 1)):
        odd = unusual.sum(axis=1) >= max(3, 2 * lines.shape[1] / 3)
        plain = ~anywhere.any(axis=1)
        outnumbered = 0 < odd.sum() <= plain.sum() and np.count_nonzero(lines[plain]) >= 3
        if outnumbered and plain.sum() > 1 and (odd | plain).all():
            return odd
    return np.zeros(len(lines), dtype=bool)


def read_matrix(grid: Cells, reader: Reader) -> Draft:
    """The draft of a matrix. The columns eat the rows, unless `flip` or the corner says not."""
    flip = bool(reader.flip)
    if reader.flip is None and (grid.backwards or _rows_are_consumers(grid.corner)):
        flip, sign = True, "the flows show" if grid.backwards else f"{grid.corner!r} says"
        reader.note(f"Consumers are the rows, as {sign}. If not, use flip=False.")
    else:
        reader.note(direction("the rows", "the columns", flip))
    names, columns = _species(grid, reader, flip)
    rows = np.arange(len(grid.values))
    if reader.match == "merge":
        same, merged = pd.factorize(np.array(names, dtype=object))
        names, rows, columns = list(merged), same[rows], same[columns]
    check_size(len(names), "species")
    shared = len(np.intersect1d(rows, columns))
    reader.untied = untied = not (reader.layout or reader.match or shared)
    if untied and any(all(map(_YEAR.fullmatch, own or [""])) for own in (grid.rows, grid.columns)):
        raise Doubt("its labels look like years; give layout='two-level' if they are species")
    i, j = np.nonzero(np.abs(grid.values) > 0)
    links, weights = np.column_stack([rows[i], columns[j]]), grid.values[i, j]
    if negative := np.count_nonzero(weights < 0):
        if not reader.keeps("negative") and _is_signed(links, weights < 0, shared):
            raise Doubt(f"its cells of -1 look like the negative effects of species. {_SIGNED}")
        reader.note(f"Negative cells are links ({negative}). If not, use skip=['negative'].")
        weights = np.abs(weights)
    kept = None if (weights == 1).all() else weights
    return Draft(names, links[:, ::-1] if flip else links, [grid.corner], kept)


def _is_signed(links: np.ndarray, negative: np.ndarray, shared: int) -> bool:
    """Whether cells of -1 are effects, and not the mark that some catalogues give to a few links.

    A negative effect faces the other species' gain or loss, or lies on the diagonal.
    """
    first, second = links.T
    own, size = first == second, links.max() + 1
    facing = np.isin(first * size + second, second * size + first) & negative & ~own
    mirrored = 2 * facing.sum() >= (negative & ~own).sum() and 4 * facing.sum() >= (~negative).sum()
    limiting = (negative & own).sum() >= max(2, shared / 2)
    # In a plant × animal table, the sign may tell the herbivores from the pollinators.
    guilds = not shared and negative.sum() > 1 and not {*second[negative]} & {*second[~negative]}
    return bool(mirrored or limiting or guilds or negative.all())


def _rows_are_consumers(corner: str) -> bool:
    """A corner such as "predator \\ prey" names the rows, then the columns."""
    rows, _, columns = re.sub(r"[/|]", r"\\", corner).partition("\\")
    eaters, eaten = role(rows, CONSUMERS), role(columns, RESOURCES)
    return bool((eaters and (eaten or not columns)) or (eaten and not rows))


def _species(grid: Cells, reader: Reader, flip: bool) -> tuple[list[str], np.ndarray]:
    """The names, which begin with those of the rows, and the species of each column."""
    rows, columns, (height, width) = grid.rows, grid.columns, grid.values.shape
    named_rows, named_columns = ([] if is_numbering(own) else own for own in (rows, columns))
    match = "apart" if reader.layout == "two-level" else reader.match or _evident_match(grid)
    # A diet table numbers its consumers, which come first among the rows.
    numbered_diets = named_rows and columns and not named_columns and width < height
    if numbered_diets and not reader.match and match == "name" and _is_diet_table(grid):
        raise Doubt(
            "the columns of this diet table are only numbered; give match='position' if column "
            "k is the species in row k, or layout='two-level' if they are other species"
        )
    if match == "position":
        if height != width and not numbered_diets:
            raise ValueError(f"match='position' needs a square matrix, not {height} × {width}")
        note = "Row k and column k are the same species"
        if not (named_rows and named_columns) and (rows != columns or not rows):
            reader.note(f"{note}. If this is a plant × animal table, use layout='two-level'.")
        elif differ := [pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1]]:
            though = f"though {len(differ)} labels differ: {differ[0]}"
            reader.note(f"{note}, {though}. If not, use match='name'.")
        names = named_rows or named_columns or rows or columns or _numbered("species", height)
        return list(names), np.arange(width)
    _check_repeats(grid, reader)
    if match != "apart":
        if not (rows and columns):
            raise ValueError(f"match={match!r} needs labels on both the rows and the columns")
        return _by_name(rows, columns, reader)
    reader.note("The rows and the columns are different species.")
    down, across = ("consumer", "resource") if flip else ("resource", "consumer")
    names = (named_rows or _numbered(down, height)) + (named_columns or _numbered(across, width))
    return names, height + np.arange(width)


def _is_diet_table(grid: Cells) -> bool:
    totals, fractions = np.nansum(grid.values, axis=0), (grid.values % 1 > 0).any()
    whole = np.isclose(totals, 1, atol=0.02) & fractions | np.isclose(totals, 100, atol=2)
    return bool(whole.mean() > 0.5 or "pred" in grid.corner.lower())


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem} {number + 1}" for number in range(count)]


def _evident_match(grid: Cells) -> str:
    """How rows pair with columns, where the labels leave no real doubt."""
    rows, columns = grid.rows, grid.columns
    square = grid.values.shape[0] == grid.values.shape[1]
    if square and (rows == columns or is_numbering(rows) or is_numbering(columns)):
        return "position"
    if not (rows and columns):
        return "apart"
    if is_numbering(rows) and is_numbering(columns):
        raise Doubt(
            "the rows and the columns are both numbered, but differ in count; give "
            "layout='two-level' if they are different species, or match='name' if not"
        )
    row_keys, column_keys = match_keys(rows, columns)
    if not square or set(row_keys) == set(column_keys):
        return "name"
    differ = [i for i, label in enumerate(row_keys) if label != column_keys[i]]
    moved = set(row_keys[i] for i in differ) & set(column_keys)
    if not moved and 2 * sum(_alike(row_keys[i], column_keys[i]) for i in differ) > len(differ):
        return "position"
    if len(differ) == len(rows) or (moved and 2 * len(differ) > len(rows)):
        return "name"
    raise Doubt(
        f"the matrix is square, but row {rows[differ[0]]!r} faces column {columns[differ[0]]!r} "
        f"({len(differ)} of {len(rows)} labels differ); give match='position' if they are the "
        "same species, or match='name' if not"
    )


def _by_name(rows: list[str], columns: list[str], reader: Reader) -> tuple[list[str], np.ndarray]:
    """The species, with the rows first, and the species that each column stands for."""

    def lone() -> tuple[dict[int, str], dict[int, str]]:
        paired = set(row_of.values())
        return (
            {i: label for i, label in enumerate(rows) if i not in paired},
            {j: label for j, label in enumerate(columns) if j not in row_of},
        )

    row_of = _pair(*(dict(enumerate(keys)) for keys in match_keys(rows, columns)))
    names = list(rows)
    # One side may number its labels ("3. Perch"), or add a remark where the other gives its sample.
    for remark, side in product((False, True), (0, 1)) if reader.match != "name" else ():
        texts = [
            {k: _bare(label, axis == side, remark) for k, label in own.items()}
            for axis, own in enumerate(lone())
        ]
        times = Counter(texts[side].values())
        for j, i in _pair(*texts).items():
            if times[texts[1][j]] == 1 and len(texts[1][j]) > 2:
                row_of[j], names[i] = i, _stem(rows[i]) if remark else rows[i]
    twins = _near_twins(*lone())
    spelt = listing([f"{rows[i]} / {columns[j]}" for j, i in twins.items()], 5)
    many = len(twins) > max(1, len(row_of) / 2) and 2 * len(twins) >= min(map(len, lone()))
    if reader.match == "similar":
        row_of |= twins
    elif many and not reader.match:
        raise Doubt(
            f"{len(twins)} row and column labels nearly match ({spelt}); give match='similar' if "
            "they are the same species, or match='name' if not"
        )
    elif twins:
        note = f"Different species, despite their like names: {spelt}. match='similar' joins them."
        remarks = any(_stem(t) != t for j, i in twins.items() for t in (rows[i], columns[j]))
        if remarks and not reader.match:
            reader.alert(note)
        elif row_of:
            reader.note(note)
    if not row_of:
        square = " If row k is column k, use match='position'." if len(rows) == len(columns) else ""
        reader.note(f"No label is shared, so rows and columns are different species.{square}")
    elif rows != columns:
        reader.note(f"Rows and columns are matched by name; {len(row_of)} species are in both.")
    respelt = [f"{rows[i]} / {columns[j]}" for j, i in row_of.items() if rows[i] != columns[j]]
    reader.note_any(respelt, "Matched although written differently: {}.")
    added = lone()[1]
    row_of |= {j: len(rows) + k for k, j in enumerate(added)}
    return [*names, *added.values()], np.array([row_of[j] for j in range(len(columns))])


def _stem(label: str) -> str:
    """A label without its sample size or the remark in brackets at its end."""
    return _BRACKETS.sub("", SAMPLE.sub("", label[:400]).strip()).strip() or label


def _bare(label: str, adds: bool, remark: bool) -> str:
    if remark:
        return key(_stem(label)) if adds or SAMPLE.search(label) else ""
    return key(_NUMBERED.sub("", label[:400]) if adds else label)


def _check_repeats(grid: Cells, reader: Reader) -> None:
    """Many repeats suggest a row for each individual, or a list of records."""
    for axis, labels in (("row", grid.rows), ("column", grid.columns)):
        repeats = len(labels) - len(set(labels))
        doubt = (
            f"{repeats} of {len(labels)} {axis} labels are repeats; give match='merge' if they are "
            "individuals of one species, or match='name' to keep them apart, in their order"
        )
        if repeats > max(1, len(labels) / 3) and not (reader.layout or reader.match):
            raise Doubt(f"{doubt}. For a list of records, name the ends of its links with columns=")
        if repeats and not reader.match:
            reader.alert(f"{doubt}.")


def _pair(rows: dict[int, str], columns: dict[int, str]) -> dict[int, int]:
    """For each column, the row with the same text. Repeats pair up in order."""
    waiting: dict[str, list[int]] = {}
    for i, text in reversed(rows.items()):
        waiting.setdefault(text, []).append(i)
    return {j: waiting[text].pop() for j, text in columns.items() if waiting.get(text)}


def _near_twins(rows: dict[int, str], columns: dict[int, str]) -> dict[int, int]:
    """For columns without a row, the row that a slip or an abbreviation may have kept apart."""
    lone = [(label, 0, i) for i, label in rows.items()]
    lone += [(label, 1, j) for j, label in columns.items()]
    twins: dict[int, int] = {}
    # Like labels are neighbours when sorted from the start, from the end, or by their last word.
    for order in (key, lambda text: key(text)[::-1], lambda text: _words(text)[::-1]):
        for pair in pairwise(sorted(lone, key=lambda item: order(item[0]))):
            (row, side, i), (column, other_side, j) = sorted(pair, key=lambda item: item[1])
            free = side != other_side and j not in twins and i not in twins.values()
            if free and _are_twins(row, column):
                twins[j] = i
    return twins


def _are_twins(row: str, column: str) -> bool:
    """Whether two labels differ only by a remark, an abbreviation or a slip."""
    if _stem(row) == _stem(column):
        return True
    a, b = _words(row), _words(column)
    if len(a) > 1 and a[:-1] == b[:-1] and max(len(a[-1]), len(b[-1])) < 4:
        return False  # two of a series, like "midge A" and "midge B"
    # Each word may begin its partner, as in "S. trutta" or "Sal_tru" for "Salmo trutta".
    words = list(zip(a, b, strict=False))
    begins = all(one.startswith(other) or other.startswith(one) for one, other in words)
    short = begins and len(words) > 1 and min(map(len, words[-1])) > 2 and words[-1][0].isalpha()
    first, second = match_key(row), match_key(column)
    return short or _alike(first, second) or _alike(first[::-1], second[::-1])


def _alike(first: str, second: str) -> bool:
    """Whether one label is the other, abbreviated or misspelt. sp1 and sp2 are not alike."""
    if re.sub(r"\d", "", first) == re.sub(r"\d", "", second):
        return False
    if min(len(first), len(second)) > 2 and (first.startswith(second) or second.startswith(first)):
        return True
    return difflib.SequenceMatcher(None, first[:200], second[:200]).ratio() > 0.85


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", label.casefold())
