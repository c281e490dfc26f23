"""Lists of links, with headings or without: their species, weights and body masses."""

import re
from collections.abc import Sequence
from itertools import product, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metaweb_utils.read.files import named_part
from metaweb_utils.read.names import (
    CONSUMERS,
    MISSING,
    MUTUALISTS,
    RESOURCES,
    WEIGHTS,
    clean,
    columns_for,
    find,
    key,
    listing,
    named,
    plain_id,
    role,
)
from metaweb_utils.read.reader import Doubt, Reader, check_size
from metaweb_utils.read.table import HEADER_ROWS, MARK, NUMBER, TEXT, Table, numbered
from metaweb_utils.read.web.draft import Draft, direction
from metaweb_utils.read.web.verbs import TYPES, LinkTypes, is_mutualistic, is_verb

_FROM, _TO = ("from", "source", "nodefrom"), ("to", "target", "nodeto")
_SUBJECTS = ("species", "organism", "animal", "taxon", "speciesname", "commonname", "name")
_ORDINAL = re.compile(r"^(main|primary|secondary|first|second|third|other|also)|\d+$|[\W_][a-e]$")
_FOODS = re.compile(
    "(whatit)?eats|(feeds|preys)(up)?on|consumes|(food|diet|prey)(s|items?|sources?|species)?"
)
_EATERS = re.compile("(is)?(eaten|preyed(up)?on)by|predator(s|species)?")
_BETWEEN = re.compile(r"(?:,? (?:and|\+) |[;|,/&\n])(?![^()\[\]]{0,200}[)\]])")
_NO_FOOD = re.compile(r"(none|nothing|no (prey|food|predators?))\.?( \(.*\))?|[-–—.]+", re.I)
_WEBS = ("foodwebname", "networkname", "networkid", "foodweb", "network", "webid", "web")

_COUNTS = re.compile(
    "(n|no|num|number|total)(of)?(visits?|interactions|obs|observations|records|links)?|counts"
)
_PRESENCE = ("link", "linked", "present", "presence", "eats", "interacts", "interaction")
_NO_WEIGHT = re.compile(
    "mass|id$|year|date|site|^(con|res)m$|^(month|day|week|hour|plot|transect|rep|replicate|block"
    "|index|row|lat|lon|long|x|y)$|latitude|longitude|depth|altitude|elevation|temperature|level"
)
_OF_A_SPECIES = re.compile(rf"({'|'.join(RESOURCES + CONSUMERS)})[\W_]", re.I)


class Ends(NamedTuple):
    """The columns of the links' ends: one pair of (resource, consumer), or several.

    `stated`: their headings say who eats whom. `subject`: in a list of diets, the column of the
    species that each row is about.
    """

    pairs: list[tuple[int, int]]
    stated: bool
    subject: int | None = None

    @property
    def columns(self) -> list[int]:
        return sorted({column for pair in self.pairs for column in pair})


def read_links(table: Table, reader: Reader) -> Draft | None:
    """The draft of a trimmed table, or None if it is not a list of links."""
    one_row_each = len(set(table.column(0))) == len(table.lines) and not reader.columns
    matrix = reader.layout == "matrix" or reader.match == "merge"
    if matrix or (reader.layout == "two-level" and one_row_each):
        return None
    if header := _find_headings(table, reader):
        return _draft(*_records(table, *header, reader), reader)
    body = table.without_prose()
    if not len(body.lines) or body.shape[1] < 2 or reader.layout == "two-level":
        return None
    headings = [str(place) for place in body.places]
    if reader.layout == "diets":
        ends = Ends([(column, 0) for column in range(1, body.shape[1])], True, 0)
    elif draft := _multilayer(body, reader):
        return draft
    elif body.shape[1] == 3 and (verbs := body[:, [1]].where(is_verb)).mean() > 0.5:
        # Sentences such as "fish, eats, snail", whatever their headings, if any.
        headed = not (verbs[0, 0] or body.codes[0, 0] in body.codes[1:])
        body, ends = body[int(headed) :], Ends([(0, 2)], False)
    elif _is_bare_list(body, reader):
        headings, ends = [*headings[:2], "weight"][: len(headings)], Ends([(0, 1)], False)
    else:
        return None
    draft = _draft(body, headings, ends, reader)
    reader.note(f"No headings name the species: the links begin in row {body.lines[0]}.")
    return draft


def split_webs(table: Table, reader: Reader) -> dict[str, Table]:
    """Each web of a list in which a column names the webs. Any other table gives none."""
    table = table.trimmed()
    if reader.layout == "matrix" or not (header := _find_headings(table, reader)):
        return {}
    body, headings, _ = _records(table, *header, reader)
    if (column := find(headings, _WEBS)) is None:
        return {}
    rows = np.searchsorted(table.lines, body.lines)
    groups = pd.Series(rows).groupby(body.column(column), sort=False)
    return {str(name): table[[header[0], *own]] for name, own in groups}


def _find_headings(table: Table, reader: Reader) -> tuple[int, Ends] | None:
    """The row of headings, and the columns of the links' ends."""
    if reader.columns:
        row = table.row_of_headings(reader.columns[:2])
        resource, consumer = (named(table.row(row), name) for name in reader.columns[:2])
        return row, Ends([(resource, consumer)], True)
    for row in range(min(HEADER_ROWS, len(table.lines))):
        headings = table.row(row)
        resources, consumers, stated = _candidates(headings)
        ends = _diets(table, row)
        columns = ends.columns if ends else resources + consumers
        if not columns or (not reader.is_list and _is_matrix(table, row, columns)):
            continue
        if _is_data(table, row, columns, reader):
            return None
        if not ends and len(columns) > 2:
            found = ", ".join(repr(headings[column]) for column in sorted(columns))
            raise Doubt(
                f"row {table.lines[row]} has several columns that could name the species "
                f"({found}); choose two with columns=(resource, consumer)"
            )
        return row, ends or Ends([(resources[0], consumers[0])], stated)
    return None


def _candidates(headings: Sequence[str]) -> tuple[list[int], list[int], bool]:
    """The columns that may hold resources, and consumers; and whether they say so."""
    keys = [key(heading) for heading in headings]
    if {"species1", "species2", "connectionstrength"} <= set(keys):  # the Web of Life's tables
        return [keys.index("species1")], [keys.index("species2")], False
    for eaten, eaters in ((RESOURCES, CONSUMERS), (_FROM, _TO)):
        resources, consumers = columns_for(headings, eaten), columns_for(headings, eaters)
        if resources and consumers:
            return resources, consumers, eaten is RESOURCES
    return [], [], False


def _family(heading: str) -> str:
    """What the headings "Prey 2" and "Main prey" have in common."""
    return key(_ORDINAL.sub("", heading.lower()))


def _siblings(headings: Sequence[str], column: int) -> list[int]:
    """This column, and any others that carry on from it, as "Prey 2" or "Also eats" from "Prey"."""
    own = _family(headings[column])
    food = _FOODS.fullmatch(own)
    return [
        i
        for i, text in enumerate(map(_family, headings))
        if i == column
        or (text == own and role(own))
        or (food and _FOODS.fullmatch(text) and text != key(headings[i]))
    ]


def _diets(table: Table, row: int) -> Ends | None:
    """The ends of a list with a row for each species, and columns for its foods or its eaters."""
    headings, below = table.row(row), table[row + 1 : row + 200]
    texts, numbers = ((below.kinds == kind).sum(axis=0) for kind in (TEXT, NUMBER))
    wordy = (texts > numbers) | ~below.codes.any(axis=0)
    keys = [_family(text) if wordy[i] else key(text) for i, text in enumerate(headings)]
    foods, eaters = (
        [i for i, text in enumerate(keys) if words.fullmatch(text) and wordy[i]]
        for words in (_FOODS, _EATERS)
    )
    subject = find(headings, _SUBJECTS)
    if foods and eaters and subject is not None and subject < min(foods + eaters):
        names, others = list(below.column(subject)), below[:, foods + eaters].texts
        apart = all(names != list(column) for column in others.T)
        if len(set(names)) == len(names) and set(names) & set(others.flat) and apart:
            return Ends([*product(foods, [subject]), *product([subject], eaters)], True, subject)
    resources, consumers = columns_for(keys, RESOURCES), columns_for(keys, CONSUMERS)
    if resources and consumers:
        first, second = (_siblings(headings, own[0]) for own in (resources, consumers))
        if (len(first) > 1) != (len(second) > 1) and {*resources, *consumers} <= {*first, *second}:
            ends = Ends(list(product(first, second)), True, min(first, second, key=len)[0])
            return ends if wordy[first + second].all() else None
    # A column called "diet" may well be a trait, beside other traits or a matrix.
    guilds = below[:, foods].where(re.compile("vor(e|es|ous)$|producer", re.I).search)
    trait = guilds.sum() > len(below.lines) / 2 or (np.sum(~wordy) > 1 and "eats" not in keys)
    subject = next(iter(columns_for(headings, CONSUMERS if foods else RESOURCES)), subject)
    if trait or subject is None or _candidates(headings)[0] or not foods + eaters:
        return None
    return Ends([(i, subject) for i in foods] or [(subject, i) for i in eaters], True, subject)


def _is_data(table: Table, row: int, columns: list[int], reader: Reader) -> bool:
    """Whether words such as "plant" and "herbivore" are species or guilds here, not headings."""
    own, words = table.codes[row], [table.row(row)[column] for column in columns]
    others = table[(table.codes != own).any(axis=1)]
    full = (others.codes != 0).sum(axis=1) >= np.count_nonzero(own)
    ends, later = others.codes[:, columns], others.lines > table.lines[row]
    links_above = np.isin(ends[full & ~later], np.append(ends[later], own[columns])).any()
    # In a multilayer list, both ends of a link name its layer.
    layered = table.shape[1] in (6, 7) and own[2] and _same_layer(table[[row]])[0]
    layered = layered and key(table.row(row)[2]) in map(key, others.column(2))
    if links_above or layered or any(map(reader.keeps, words)):
        return True
    if (recurs := np.isin(own[columns], ends[later])).any():
        word = words[recurs.argmax()]
        raise Doubt(
            f"{word!r} in row {table.lines[row]} looks like a heading, but is a species below; "
            f"give columns={tuple(words[:2])!r} if that row holds headings, or keep={word!r} if it "
            "is a link"
        )
    return False


def _is_matrix(table: Table, row: int, columns: list[int]) -> bool:
    """Whether headings such as "prey" and "predator" are really species in a matrix."""
    below = table[row + 1 :, [column for column in columns if column] or columns]
    if len(below.lines) < 2 or (below.kinds == TEXT).mean() > 0.25:
        return False
    shared = set(table.column(0)[row + 1 :]) & set(table.row(row)) - {""}
    return bool(shared or below.where(("", "0", "1").__contains__).all())


def _same_layer(table: Table) -> np.ndarray:
    """Which rows name the same layer in their third and sixth columns."""
    pairs = zip(table.column(2), table.column(5), strict=True)
    return np.array([a == b or key(a) == key(b) for a, b in pairs], dtype=bool)


def _records(table: Table, row: int, ends: Ends, reader: Reader) -> tuple[Table, list[str], Ends]:
    if reader.layout == "diets":  # a diet runs on into the columns that have no heading
        subject = ends.columns[0] if ends.subject is None else ends.subject
        last, headings = ends.columns[-1], table.row(row)
        more = list(takewhile(lambda i: not headings[i], range(last + 1, len(headings))))
        pairs = [(i, subject) if ends.pairs[-1][1] == subject else (subject, i) for i in more]
        table = table.filled((row, more), headings[last])
        ends = Ends(ends.pairs + pairs, True, subject)
    headings, body = table.records(row, advice=", or give layout='diets' for several foods")
    start = int(headings != table.row(row))  # after R's row names
    return body[:, start:], headings[start:], ends


def _draft(body: Table, headings: list[str], ends: Ends, reader: Reader) -> Draft:
    body = _one_web(body, headings, reader.name)
    own = [headings[end] for end in ends.pairs[0]]
    column = _type_column(body, headings, ends)
    words = np.full(len(body.lines), "") if column is None else body.column(column)
    types = LinkTypes(words, reader)
    if problem := types.problem(ends.stated, key(own[0]).startswith("sourcetaxon")):
        body[:, [column]].refuse(*problem, Doubt)
    eaten, eater = (
        "in column " + " or ".join(dict.fromkeys(repr(headings[end]) for end in side))
        for side in zip(*ends.pairs, strict=True)
    )
    if ends.stated:
        turned = np.array([bool(reader.flip)])
        reader.note(direction(eaten, eater, reader.flip))
    else:
        turned = types.turned(eaten, eater, key(own[0]).startswith("nodefrom"))
    turned_lines = body.lines[np.broadcast_to(turned, types.kept.shape)]
    body, names = _link_ends(body[types.kept], ends, reader)
    draft = _species(names, turned := np.isin(body.lines, turned_lines), own, reader)
    draft.body_masses = _masses(body, headings, draft, turned, reader)
    draft.roles_stated, draft.headings = ends.stated, own if ends.stated else ()
    draft.weights = _link_weights(body, headings, ends, reader)
    if column is not None:
        draft.mutualistic = body[:, [column]].where(is_mutualistic)[:, 0]
    elif role(own[1], MUTUALISTS) and not reader.flip:
        draft.mutualistic = np.ones(len(names), dtype=bool)
    if any("lifestage" in key(heading) for heading in headings):
        reader.note("The life stages of a taxon are one species.")
    resources, consumers, stated = _candidates(headings)
    others = {i for end in ends.pairs[0] for i in _siblings(headings, end)}
    others = (others | {*resources, *consumers} if stated else others) - {*ends.columns, column}
    if unread := [headings[i] for i in sorted(others) if not reader.skips(headings[i])]:
        reader.alert(f"Any links in these columns are left out: {listing(unread)}.")
    return draft


def _link_ends(body: Table, ends: Ends, reader: Reader) -> tuple[Table, np.ndarray]:
    """A row for each link, and the names of its two ends. A species without a partner has ""."""
    links = pd.DataFrame(body[:, np.ravel(ends.pairs)].texts.reshape(-1, 2), dtype=object)
    links.index //= len(ends.pairs)
    subject = ends.subject
    for side in (1, 0):
        if lists := _lists(links[side], links[1 - side], body, reader):
            links[side] = [lists.get(name, name) for name in links[side]]
            links = links.explode(side)
            subject = ends.pairs[0][1 - side] if ends.subject is None else subject
    advice = "" if subject is not None else ", or give layout='diets' if it means no link"
    species = ends.columns if subject is None else [subject]
    body[:, species].refuse_nameless("species", advice if ends.stated else "")
    errors = body[:, ends.columns]
    errors.refuse(errors.where(re.compile(r"#[A-Z/0]+[!?]|\?+").fullmatch), "is not a species")
    # "None" may be a name, but not as the answer to what a species eats.
    said = set(links[0] if subject is None else links.to_numpy().flat) if ends.stated else set()
    blanks = MISSING if ends.subject is not None else ()
    nothing = [name for name in said if _NO_FOOD.fullmatch(name) or name.lower() in blanks]
    nothing = [name for name in nothing if not (reader.keeps(name) or reader.skips(name))]
    if words := [name for name in nothing if key(name)]:
        reader.note(f"{min(words)!r} means no link. If it is a species, name it in keep=.")
    return body[links.index], links.mask(links.isin(nothing), "").to_numpy(object)


def _lists(own: pd.Series, others: pd.Series, body: Table, reader: Reader) -> dict[str, list[str]]:
    """The cells at one end that name several species, such as "Urchin; Abalone", taken apart."""
    cells, opposite = set(own.unique()), set(others.unique())
    split = {c: _BETWEEN.split(body.wrapped.get(c, c)) for c in sorted(cells - opposite)}
    pieces = {cell: parts for cell, parts in split.items() if parts[1:] and not reader.keeps(cell)}
    if not pieces or reader.layout in ("links", "two-level links"):
        return {}
    species = set(map(key, (cells | opposite) - pieces.keys()))
    known = {cell: np.mean([key(part) in species for part in pieces[cell]]) for cell in pieces}
    cell = max(pieces, key=lambda cell: (";" in cell or "|" in cell, known[cell]))
    marked, row_each = ";" in cell or "|" in cell, len(opposite) == len(others)
    if reader.layout == "diets" or (row_each and (marked or known[cell] == 1)):
        if marked and reader.layout != "diets":  # so commas and "and" belong to the names
            pieces = {cell: re.split("[;|]", cell) for cell in pieces}
        reader.note(f"Cells such as {cell!r} name several species. If not, use layout='links'.")
        return {cell: [*filter(None, map(clean, parts))] or [""] for cell, parts in pieces.items()}
    doubt = f"{cell!r} may be several species; give layout='diets' if so, or layout='links' if not"
    evidence = any(known.values()) or len(pieces) > max(1, len(cells) / 2)
    if evidence and (marked or row_each):
        raise Doubt(doubt)
    if marked or evidence:
        reader.alert(f"{doubt}.")
    elif row_each:
        reader.note(f"{doubt}.")
    return {}


def _species(ends: np.ndarray, turned: np.ndarray, headings: list[str], reader: Reader) -> Draft:
    """Number the species as they appear, once the `turned` links have swapped their ends."""
    links, names = numbered(np.where(turned[:, None], ends[:, ::-1], ends))
    check_size(len(names) - ("" in names), "species")
    missing = [n for n in names if n.lower() in (*MISSING, "none") and not reader.skips(n)]
    if missing and not reader.keeps(missing[0]):
        reader.alert(f"{missing[0]!r} is a species. If it means none, use skip={missing[:1]!r}.")
    sides = [{names[i] for i in np.unique(side)} - {""} for side in links.T]
    shared = sides[0] & sides[1]
    if shared and not reader.match and _are_apart(sides, headings, reader):
        stems = [role(heading) for heading in headings]
        stems = stems if all(stems) and not turned.any() else ["resource", "consumer"]
        own = [[f"{s} {n}" if n.isdigit() or n in shared else n for n in names] for s in stems]
        links, names = numbered(np.array(own, dtype=object)[[0, 1], links])
    return Draft(names, links)


def _are_apart(sides: list[set[str]], headings: list[str], reader: Reader) -> bool:
    """Whether one name in both columns is two species, as when plants and insects count from 1."""
    shared = listing(sorted(sides[0] & sides[1]), 3)
    coded = all(name[-1].isdigit() for name in sides[0] | sides[1])
    plants = role(headings[0], ("plant", "flower")) or role(headings[1], MUTUALISTS)
    if reader.layout in ("two-level", "two-level links") or (coded and plants):
        reader.note(f"Names in both columns are different species ({shared}).")
        return True
    doubt = (
        f"{shared} in both columns may be different species; give layout='two-level links' if so, "
        "or match='name' if not"
    )
    if coded and role(headings[0], ("host", "lower")):
        raise Doubt(doubt)
    counts = [{str(k + ("0" not in side)) for k in range(len(side))} for side in sides]
    unknown = coded and reader.columns and not _candidates(headings)[0]
    if plants or unknown or sides == counts:
        reader.alert(f"{doubt}.")
    return False


def _type_column(body: Table, headings: list[str], ends: Ends) -> int | None:
    """The column of verbs, whatever its heading, or else the one that is called a type."""
    column = find(headings, TYPES)
    if column is not None and TEXT not in body[:, [column]].kinds:
        column = None
    others = [i for i in range(len(headings)) if i not in ends.columns]
    for i in [] if ends.stated else sorted(others, key=lambda i: i != column):
        if body[:200, [i]].where(is_verb).mean() > (0 if i == column else 0.5):
            return i
    return column


def _one_web(body: Table, headings: list[str], name: str | None) -> Table:
    if (column := find(headings, _WEBS)) is None:
        if name is not None:
            raise ValueError("name= picks one of several webs, but no column names a web")
        return body
    webs = body.column(column)
    names = list(named_part(dict.fromkeys(webs), name, "web"))
    if len(names) > 1:
        raise Doubt(
            f"column {headings[column]!r} names {len(names)} webs ({listing(names, 5)}); "
            "choose one with name=, or take them all with read_webs"
        )
    return body[webs == names[0]]


def _multilayer(body: Table, reader: Reader) -> Draft | None:
    """Rows of name, guild, layer, name, guild, layer and perhaps weight, in either direction."""
    if body.shape[1] not in (6, 7) or (body[:, [1, 2, 4, 5]].kinds != TEXT).any():
        return None
    headed = len(body.lines) > 2 and not np.isin(body.codes[0], body.codes[1:]).any()
    if headed or (body.shape[1] == 7 and body[[0], [6]].kinds[0, 0] == TEXT):
        body = body[1:]
    within = _same_layer(body)
    if 2 * within.sum() < max(len(within), 1):
        return None
    # Rows that join two layers only say that a species is in both.
    body = body[within]
    first, second = (_guild_level(pd.Series(map(key, body.column(column)))) for column in (1, 4))
    body[:, [1]].refuse(
        first == second,
        "and its partner's guild do not say who is the resource; call one of them Plant or Host",
        Doubt,
    )
    body[:, [0, 3]].refuse_nameless("species")
    reader.note(direction("the plants or hosts", "the other guilds", reader.flip))
    if not within.all():
        reader.note(f"Rows that join two layers are not links ({np.sum(~within)}).")
    turned = (first > second) != bool(reader.flip)
    draft = _species(body[:, [0, 3]].texts, turned, ["", ""], reader)
    draft.weights = _weights_in(body, 6) if body.shape[1] == 7 else None
    draft.mutualistic = body[:, [2]].where(is_mutualistic)[:, 0]
    return draft


def _guild_level(guilds: pd.Series) -> np.ndarray:
    patterns = ("^(?:plant|crop)s?$", "^host", "parasit|predator")
    return np.select([guilds.str.contains(pattern) for pattern in patterns], [0, 1, 3], 2)


def _is_bare_list(body: Table, reader: Reader) -> bool:
    """Whether a table can only be two columns of species, and perhaps one of weights."""
    ends = body[:, [0, 1]]
    if not reader.layout:
        if _could_be_numbered_links(body):
            raise ValueError(
                "these numbers could be a matrix, or links between numbered species; give "
                "layout='matrix', or layout='links' if both columns share one numbering, or "
                "layout='two-level links' if each has its own. Name any headings with columns="
            )
        below = ends[1:] if len(ends.lines) > 1 else ends
        if ((below.kinds == TEXT).mean(axis=0) <= 0.5).any() or _labels_a_matrix(body):
            return False
    recurs = np.isin(ends.codes[0], ends.codes[1:]).any() or reader.layout
    if (ends.kinds[0] == TEXT).all() and len(ends.lines) > 1:
        recurs = recurs and (ends.kinds[1:] == TEXT).any()
    wide = body.shape[1] > 3 or (body[[0], 2:].kinds == TEXT).any()
    if wide or not (recurs or any(map(reader.keeps, ends.row(0)))):
        advice = "layout='diets' if that row is no heading, but a species and then its foods"
        if (body.kinds[1:, 2:] == TEXT).sum() < np.isin(body.kinds[1:, 2:], (NUMBER, MARK)).sum():
            advice = "layout='matrix' for a matrix with several columns of names"
        raise ValueError(
            f"row {body.lines[0]} ({listing(body.row(0), 6)}) has no headings that say who eats "
            "whom. Name them with columns=(resource, consumer), or give "
            + (advice if wide else "layout='links' if that row is a link")
        )
    return True


def _labels_a_matrix(body: Table) -> bool:
    """Whether two columns of text label a matrix: as genus and species, or as its headings do."""
    headings, side = body.codes[0, 2:], body.codes[1:, :2]
    texts = headings[body.word_kinds[headings] == TEXT]
    numbers = (body[1:, 2:].kinds == NUMBER).any(axis=0).sum()
    repeats = 2 * np.isin(texts, side).sum() >= max(len(texts), 2)
    return bool(numbers > 1 and (repeats or "genus" in map(key, body.row(0)[:3])))


def _could_be_numbered_links(body: Table) -> bool:
    if (body[[0]].kinds == TEXT).all():
        body = body[1:]
    words = [plain_id(word) for word in body[:1000, :2].texts.flat]
    # With more columns it takes a long table, whose first two columns never hold a zero.
    wide = body.shape[1] > 3 and (body.shape[0] < 2 * body.shape[1] or "0" in words)
    if wide or body.shape[0] <= body.shape[1]:
        return False
    few_zeros = words.count("0") < len(words) / 4
    return all(map(str.isdecimal, words)) and len({*words}) > 2 and few_zeros


def _link_weights(
    body: Table, headings: list[str], ends: Ends, reader: Reader
) -> np.ndarray | None:
    """The weights, if a column holds them. No column of numbers is ignored without a word."""
    headings = ["" if reader.skips(heading) else heading for heading in headings]
    others = [i for i, heading in enumerate(headings) if heading and i not in ends.columns]
    kinds = body.kinds
    # One stray word must not hide a column of counts.
    numeric = [i for i in others if np.sum(kinds[:, i] == NUMBER) > 2 * np.sum(kinds[:, i] == TEXT)]
    unused = [i for i in numeric if not _NO_WEIGHT.search(key(headings[i]))]
    column = find(headings, WEIGHTS)
    lone = len(others) == len(unused) == 1 and others[0] > ends.columns[-1]
    if reader.columns and len(reader.columns) == 3:
        column = named(headings, reader.columns[2])
    elif column is None and lone and TEXT not in kinds[:, others[0]]:
        column = others[0]
    elif column is None:
        counts = [i for i in unused if _COUNTS.fullmatch(key(headings[i])) and i > ends.columns[-1]]
        column = counts[0] if len(counts) == 1 else None
    unused = [i for i in unused if i != column and not _OF_A_SPECIES.match(headings[i])]
    flag: Any = find(headings, _PRESENCE) if column is None else None
    if flag in others and TEXT not in kinds[:, flag] and 0 in _weights_in(body, flag):
        column, unused = flag, [i for i in unused if i != flag]
    if column is None and not reader.columns:
        for i in unused:
            _refuse_zeros(body[:, [i]], [headings[k] for k in (*ends.pairs[0], i)])
    if names := [headings[i] for i in unused]:
        reader.note(f"Columns of numbers that are not used: {listing(names)}.")
    if column is None:
        return None
    reader.note(f"Weights are in column {headings[column]!r}.")
    return _weights_in(body, column)


def _refuse_zeros(cells: Table, headings: list[str]) -> None:
    """A table of counts may keep its zeros, which are no links."""
    zeros = cells.where(re.compile(r"0+([.,]0*)?").fullmatch)
    if not zeros.all() and not cells.where(lambda word: word.startswith("-")).any():
        cells.refuse(
            zeros,
            f"in column {headings[2]!r} may mean that there is no link; give "
            f"columns={tuple(headings)!r} if so, or skip={headings[2:]!r} if not",
            Doubt,
        )


def _masses(body: Table, headings: list[str], draft: Draft, turned: Any, reader: Reader) -> Any:
    """The mean of each species' masses, if columns such as con.mass.mean.g hold them."""
    columns = {}
    for side, stems in enumerate((RESOURCES, CONSUMERS)):
        words = re.compile(rf"({'|'.join(stems)})(mean)?((body)?mass(mean)?|m)(g|kg|mg)?")
        if found := [i for i, heading in enumerate(headings) if words.fullmatch(key(heading))]:
            columns[side] = found[0]
    if not columns:
        return None
    masses = pd.Series(body[:, [*columns.values()]].numbers().ravel())
    # GATEWAy writes -999 for an unknown mass.
    owners = np.where(turned[:, None], draft.links[:, ::-1], draft.links)[:, [*columns]]
    species = masses.where(masses > 0).groupby(owners.ravel())
    if varied := int((species.nunique() > 1).sum()):
        reader.note(f"{varied} species have several body masses, and get the mean.")
    return species.mean().reindex(range(len(draft.names))).to_numpy()


def _weights_in(body: Table, column: int) -> np.ndarray:
    cells = body[:, [column]]
    weights = cells.numbers()
    cells.refuse(weights < 0, "is negative, which a link's weight cannot be; correct it")
    return weights[:, 0]
