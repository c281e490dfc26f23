"""Lists of links, with headings or without: their species, weights and body masses."""

import re
from dataclasses import dataclass, replace
from itertools import product, takewhile
from typing import Any, Self

import numpy as np
import pandas as pd

from metaweb_utils.read.files import named_part
from metaweb_utils.read.headings import CONSUMERS, MUTUALISTS, RESOURCES, Headings, role
from metaweb_utils.read.names import MISSING, clean, key, listing, plain_id
from metaweb_utils.read.reader import Doubt, Reader, check_size
from metaweb_utils.read.table import HEADER_ROWS, MARK, NUMBER, TEXT, Table, numbered
from metaweb_utils.read.web.draft import Draft, direction, swapped
from metaweb_utils.read.web.verbs import TYPES, WEIGHTS, LinkTypes, is_mutualistic, is_verb

_FROM, _TO = ("from", "source", "nodefrom"), ("to", "target", "nodeto")
_SUBJECTS = ("species", "organism", "animal", "taxon", "speciesname", "commonname", "name")
_ORDINAL = re.compile(r"^(main|primary|secondary|first|second|third|other|also)|\d+$|[\W_][a-e]$")
_FOODS = "(whatit)?eats|(feeds|preys)(up)?on|consumes|(food|diet|prey)(s|items?|sources?|species)?"
_EATERS = "(is)?(eaten|preyed(up)?on)by|predator(s|species)?"
_BETWEEN = re.compile(r"(?:,? (?:and|\+) |[;|,/&\n])(?![^()\[\]]{0,200}[)\]])")
_NO_FOOD = re.compile(r"(none|nothing|no (prey|food|predators?))\.?( \(.*\))?|[-–—.]+", re.I)
_WEBS = ("foodwebname", "networkname", "networkid", "foodweb", "network", "webid", "web")
_COUNTS = "(n|no|num|number|total)(of)?(visits?|interactions|obs(ervations)?|records|links)?|counts"
_PRESENCE = ("link", "linked", "present", "presence", "eats", "interacts", "interaction")
_NO_WEIGHT = re.compile(
    "mass|id$|year|date|site|^(con|res)m$|^(month|day|week|hour|plot|transect|rep|replicate|block"
    "|index|row|lat|lon|long|x|y)$|latitude|longitude|depth|altitude|elevation|temperature|level"
)
_OF_A_SPECIES = re.compile(rf"({'|'.join(RESOURCES + CONSUMERS)})[\W_]", re.I)
_MASS = "(mean)?((body)?mass(mean)?|m)(g|kg|mg)?"


@dataclass
class LinkList:
    """Rows of links, whose ends are in one pair of columns (resource, consumer), or in several.

    `stated`: their headings say who eats whom. `subject`: in a list of diets, the column of the
    species that each row is about.
    """

    headings: Headings
    body: Table
    pairs: list[tuple[int, int]]
    stated: bool = True
    subject: int | None = None

    @property
    def ends(self) -> list[int]:
        return sorted({column for pair in self.pairs for column in pair})

    def one_web(self, name: str | None) -> Self:
        """Only the rows of the web that the user named, where a column names several."""
        if (column := self.headings.find(_WEBS)) is None:
            if name is not None:
                raise ValueError("name= picks one of several webs, but no column names a web")
            return self
        webs = self.body.column(column)
        if len(names := list(named_part(dict.fromkeys(webs), name, "web"))) > 1:
            raise Doubt(
                f"column {self.headings[column]!r} names {len(names)} webs ({listing(names, 5)}); "
                "choose one with name=, or take them all with read_webs"
            )
        return replace(self, body=self.body[webs == names[0]])

    def draft(self, reader: Reader) -> Draft:
        headings, column = self.headings, self._type_column()
        own = [headings[end] for end in self.pairs[0]]
        kept, turned = self._directions(column, reader)
        rows, names = self._names(self.body[kept], reader)
        body, turned = self.body[kept][rows], turned[kept][rows]
        draft = _species(names, turned, own, reader)
        draft.body_masses = _masses(body, headings, swapped(draft.links, turned), reader)
        draft.roles_stated, draft.headings = self.stated, own if self.stated else ()
        draft.weights = self._weights(body, reader)
        if column is not None:
            draft.mutualistic = body[:, [column]].where(is_mutualistic)[:, 0]
        elif role(own[1], MUTUALISTS) and not reader.flip:
            draft.mutualistic = np.ones(len(names), dtype=bool)
        if headings.matching(".*lifestage.*"):
            reader.note("The life stages of a taxon are one species.")
        resources, consumers, stated = _candidates(headings)
        others = {i for end in self.pairs[0] for i in _siblings(headings, end)}
        others = (others | {*resources, *consumers} if stated else others) - {*self.ends, column}
        if unread := [headings[i] for i in sorted(others) if not reader.skips(headings[i])]:
            reader.alert(f"Any links in these columns are left out: {listing(unread)}.")
        return draft

    def _type_column(self) -> int | None:
        """The column of verbs, whatever its heading, or else the one that is called a type."""
        typed = [i for i in self.headings.called(TYPES)[:1] if TEXT in self.body[:, [i]].kinds]
        for i in [] if self.stated else [*typed, *range(len(self.headings))]:
            share = self.body[:200, [i]].where(is_verb).mean()
            if i not in self.ends and share > (0 if i in typed else 0.5):
                return i
        return typed[0] if typed else None

    def _directions(self, column: int | None, reader: Reader) -> tuple[np.ndarray, np.ndarray]:
        """Which rows to keep, going by their types, and which have their consumer first."""
        words = [""] * len(self.body.lines) if column is None else self.body.column(column)
        types, first = LinkTypes(words, reader, self.stated), self.headings.plain[self.pairs[0][0]]
        types.check(lambda row: self.body.place(row, column), globi=first.startswith("sourcetaxon"))
        eaten, eater = (
            "in column " + " or ".join(dict.fromkeys(repr(self.headings[end]) for end in side))
            for side in zip(*self.pairs, strict=True)
        )
        return types.kept, types.turned(eaten, eater, mangal=first.startswith("nodefrom"))

    def _names(self, body: Table, reader: Reader) -> tuple[np.ndarray, np.ndarray]:
        """The row of each link, and the names of its ends. A species without a partner has ""."""
        subject = self.subject
        links = pd.DataFrame(body[:, np.ravel(self.pairs)].texts.reshape(-1, 2), dtype=object)
        links.index //= len(self.pairs)
        for side in (1, 0):
            if lists := _lists(links[side], links[1 - side], body, reader):
                links[side] = [lists.get(name, name) for name in links[side]]
                links = links.explode(side)
                subject = self.pairs[0][1 - side] if self.subject is None else subject
        advice = "" if subject is not None else ", or give layout='diets' if it means no link"
        species, errors = body[:, self.ends if subject is None else [subject]], body[:, self.ends]
        species.refuse_nameless("species", advice if self.stated else "")
        errors.refuse(errors.where(re.compile(r"#[A-Z/0]+[!?]|\?+").fullmatch), "is not a species")
        # "None" may be a name, but not as the answer to what a species eats.
        said = set(links[0] if subject is None else links.to_numpy().flat) if self.stated else set()
        blanks = MISSING if self.subject is not None else ()
        nothing = [name for name in said if _NO_FOOD.fullmatch(name) or name.lower() in blanks]
        nothing = [name for name in nothing if not (reader.keeps(name) or reader.skips(name))]
        if words := [name for name in nothing if key(name)]:
            reader.note(f"{min(words)!r} means no link. If it is a species, name it in keep=.")
        return links.index.to_numpy(), links.mask(links.isin(nothing), "").to_numpy(object)

    def _weights(self, body: Table, reader: Reader) -> np.ndarray | None:
        """The weights, if a column holds them. No column of numbers is ignored without a word."""
        headings = Headings("" if reader.skips(text) else text for text in self.headings)
        others = [i for i, heading in enumerate(headings) if heading and i not in self.ends]
        numbers, texts = ((body.kinds == kind).sum(axis=0) for kind in (NUMBER, TEXT))
        # One stray word must not hide a column of counts.
        numeric = [i for i in others if numbers[i] > 2 * texts[i]]
        numeric = [i for i in numeric if not _NO_WEIGHT.search(headings.plain[i])]
        # A lone column of numbers needs no heading that we know.
        counts = others if len(others) == 1 and not texts[others[0]] else headings.matching(_COUNTS)
        counts = [i for i in counts if i in numeric and i > self.ends[-1]]
        flags = [i for i in headings.called(_PRESENCE)[:1] if i in others and not texts[i]]
        found = [*map(headings.named, (reader.columns or ())[2:]), *headings.called(WEIGHTS)]
        found += counts if len(counts) == 1 else []
        found = found[:1] or [i for i in flags if 0 in _weights_in(body, i)]
        unused = [i for i in numeric if i not in found and not _OF_A_SPECIES.match(headings[i])]
        for i in [] if found or reader.columns else unused:
            _refuse_zeros(body[:, [i]], tuple(headings[k] for k in (*self.pairs[0], i)))
        reader.note_any([headings[i] for i in unused], "Columns of numbers that are not used: {}.")
        reader.note_any([repr(headings[i]) for i in found], "Weights are in column {}.")
        return _weights_in(body, found[0]) if found else None


def read_links(table: Table, reader: Reader) -> Draft | None:
    """The draft of a trimmed table, or None if it is not a list of links."""
    one_row_each = len(set(table.column(0))) == len(table.lines) and not reader.columns
    matrix = reader.layout == "matrix" or reader.match == "merge"
    if matrix or (reader.layout == "two-level" and one_row_each):
        return None
    if links := _headed_list(table, reader):
        return links.one_web(reader.name).draft(reader)
    body = table.without_prose()
    if not len(body.lines) or body.shape[1] < 2 or reader.layout == "two-level":
        return None
    places = Headings(map(str, body.places))
    if reader.layout == "diets":
        links = LinkList(places, body, [(i, 0) for i in range(1, len(places))], subject=0)
    elif draft := _multilayer(body, reader):
        return draft
    elif body.shape[1] == 3 and (verbal := body[:, [1]].where(is_verb)).mean() > 0.5:
        # Sentences such as "fish, eats, snail", whatever their headings, if any.
        headed = not (verbal[0, 0] or body.codes[0, 0] in body.codes[1:])
        links = LinkList(places, body[int(headed) :], [(0, 2)], stated=False)
    elif _is_bare_list(body, reader):
        headings = Headings([*places[:2], "weight"][: len(places)])
        links = LinkList(headings, body, [(0, 1)], stated=False)
    else:
        return None
    reader.note(f"No headings name the species: the links begin in row {links.body.lines[0]}.")
    return links.one_web(reader.name).draft(reader)


def split_webs(table: Table, reader: Reader) -> dict[str, LinkList]:
    """Each web of a list in which a column names the webs. Any other table gives none."""
    try:
        links = None if reader.layout == "matrix" else _headed_list(table.trimmed(), reader)
    except ValueError:
        return {}  # reading the table gives the same refusal, under its own name
    if not links or (column := links.headings.find(_WEBS)) is None:
        return {}
    webs = pd.Series(range(len(links.body.lines))).groupby(links.body.column(column), sort=False)
    return {name: replace(links, body=links.body[rows.to_numpy()]) for name, rows in webs}


def _headed_list(table: Table, reader: Reader) -> LinkList | None:
    """The list in a trimmed table, if a row of headings names the ends of its links."""
    if reader.columns:
        row = table.row_of_headings(reader.columns[:2])
        resource, consumer = map(table.row(row).named, reader.columns[:2])
        return _records(table, row, LinkList(table.row(row), table, [(resource, consumer)]), reader)
    for row in range(min(HEADER_ROWS, len(table.lines))):
        headings = table.row(row)
        resources, consumers, stated = _candidates(headings)
        diets = _diets(headings, table[row + 1 : row + 200])
        columns = diets.ends if diets else resources + consumers
        if not columns or (not reader.is_list and _is_matrix(table, row, columns)):
            continue
        if _is_data(table, row, columns, reader):
            return None
        if not diets and len(columns) > 2:
            found = ", ".join(repr(headings[column]) for column in sorted(columns))
            raise Doubt(
                f"row {table.lines[row]} has several columns that could name the species "
                f"({found}); choose two with columns=(resource, consumer)"
            )
        links = diets or LinkList(headings, table, [(resources[0], consumers[0])], stated)
        return _records(table, row, links, reader)
    return None


def _records(table: Table, row: int, links: LinkList, reader: Reader) -> LinkList:
    """Give a list the records below its row of headings."""
    if reader.layout == "diets":  # a diet runs on into the columns that have no heading
        own, last = links.ends[0] if links.subject is None else links.subject, links.ends[-1]
        more = list(takewhile(lambda i: not links.headings[i], range(last + 1, table.shape[1])))
        pairs = [(i, own) if links.pairs[-1][1] == own else (own, i) for i in more]
        table = table.filled((row, more), links.headings[last])
        links = replace(links, pairs=links.pairs + pairs, stated=True, subject=own)
    headings, body = table.records(row, advice=", or give layout='diets' for several foods")
    start = int(headings != table.row(row))  # after R's row names
    return replace(links, headings=Headings(headings[start:]), body=body[:, start:])


def _candidates(headings: Headings) -> tuple[list[int], list[int], bool]:
    """The columns that may hold resources, and consumers; and whether they say so."""
    if len(found := headings.called(["species1", "species2", "connectionstrength"])) == 3:
        return [found[0]], [found[1]], False  # the Web of Life's tables
    for eaten, eaters in ((RESOURCES, CONSUMERS), (_FROM, _TO)):
        resources, consumers = headings.for_roles(eaten), headings.for_roles(eaters)
        if resources and consumers:
            return resources, consumers, eaten is RESOURCES
    return [], [], False


def _family(heading: str) -> str:
    """What the headings "Prey 2" and "Main prey" have in common."""
    return key(_ORDINAL.sub("", heading.lower()))


def _siblings(headings: Headings, column: int) -> list[int]:
    """This column, and any others that carry on from it, as "Prey 2" or "Also eats" from "Prey"."""
    families = Headings(map(_family, headings))
    own, foods = families[column], families.matching(_FOODS)
    alike = families.matching(own) if role(own) else []
    more = [i for i in foods if column in foods and families[i] != headings.plain[i]]
    return sorted({column, *alike, *more})


def _diets(headings: Headings, below: Table) -> LinkList | None:
    """A list with a row for each species, and columns for its foods or its eaters."""
    texts, numbers = ((below.kinds == kind).sum(axis=0) for kind in (TEXT, NUMBER))
    wordy = (texts > numbers) | ~below.codes.any(axis=0)
    families = Headings(_family(text) if wordy[i] else text for i, text in enumerate(headings))
    foods, eaters = ([i for i in families.matching(verb) if wordy[i]] for verb in (_FOODS, _EATERS))
    subject = headings.find(_SUBJECTS)
    if foods and eaters and subject is not None and subject < min(foods + eaters):
        names, others = list(below.column(subject)), below[:, foods + eaters].texts
        apart = all(names != list(column) for column in others.T)
        if len(set(names)) == len(names) and set(names) & set(others.flat) and apart:
            pairs = [*product(foods, [subject]), *product([subject], eaters)]
            return LinkList(headings, below, pairs, subject=subject)
    resources, consumers = families.for_roles(RESOURCES), families.for_roles(CONSUMERS)
    if resources and consumers:
        first, second = (_siblings(headings, own[0]) for own in (resources, consumers))
        if (len(first) > 1) != (len(second) > 1) and {*resources, *consumers} <= {*first, *second}:
            pairs, subject = list(product(first, second)), min(first, second, key=len)[0]
            links = LinkList(headings, below, pairs, subject=subject)
            return links if wordy[links.ends].all() else None
    # A column called "diet" may well be a trait, beside other traits or a matrix.
    guilds = below[:, foods].where(re.compile("vor(e|es|ous)$|producer", re.I).search)
    beside_numbers = np.sum(~wordy) > 1 and "eats" not in families.plain
    trait = beside_numbers or guilds.sum() > len(below.lines) / 2
    subject = next(iter(headings.for_roles(CONSUMERS if foods else RESOURCES)), subject)
    if trait or subject is None or _candidates(headings)[0] or not foods + eaters:
        return None
    pairs = [(i, subject) for i in foods] or [(subject, i) for i in eaters]
    return LinkList(headings, below, pairs, subject=subject)


def _is_data(table: Table, row: int, columns: list[int], reader: Reader) -> bool:
    """Whether words such as "plant" and "herbivore" are species or guilds here, not headings."""
    own, words = table.codes[row], tuple(table[:, columns].row(row))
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
            f"give columns={words[:2]!r} if that row holds headings, or keep={word!r} if it "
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
    return table[:, [2]].each(key, object)[:, 0] == table[:, [5]].each(key, object)[:, 0]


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
    first, second = body[:, [1, 4]].each(_guild_level, int).T
    body[:, [1]].refuse(
        first == second,
        "and its partner's guild do not say who is the resource; call one of them Plant or Host",
        Doubt,
    )
    body[:, [0, 3]].refuse_nameless("species")
    reader.note(direction("the plants or hosts", "the other guilds", reader.flip))
    reader.note_any(np.sum(~within), "Rows that join two layers are not links ({}).")
    turned = (first > second) != bool(reader.flip)
    draft = _species(body[:, [0, 3]].texts, turned, ["", ""], reader)
    draft.weights = _weights_in(body, 6) if body.shape[1] == 7 else None
    draft.mutualistic = body[:, [2]].where(is_mutualistic)[:, 0]
    return draft


def _guild_level(guild: str) -> int:
    levels = {"^(plant|crop)s?$": 0, "^host": 1, "parasit|predator": 3}
    return next((level for words, level in levels.items() if re.search(words, key(guild))), 2)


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
    links, names = numbered(swapped(ends, turned))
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
    unknown = coded and reader.columns and not _candidates(Headings(headings))[0]
    if plants or unknown or sides == counts:
        reader.alert(f"{doubt}.")
    return False


def _refuse_zeros(cells: Table, columns: tuple[str, ...]) -> None:
    """A table of counts may keep its zeros, which are no links."""
    zeros = cells.where(re.compile(r"0+([.,]0*)?").fullmatch)
    if not zeros.all() and not cells.where(lambda word: word.startswith("-")).any():
        doubt = f"in column {columns[2]!r} may mean that there is no link"
        advice = f"give columns={columns!r} if so, or skip={[columns[2]]!r} if not"
        cells.refuse(zeros, f"{doubt}; {advice}", Doubt)


def _masses(body: Table, headings: Headings, owners: np.ndarray, reader: Reader) -> Any:
    """The mean of each species' masses, if columns such as con.mass.mean.g hold them."""
    found = [headings.matching(f"({'|'.join(stems)}){_MASS}") for stems in (RESOURCES, CONSUMERS)]
    if not (sides := [side for side in (0, 1) if found[side]]):
        return None
    masses = pd.Series(body[:, [found[side][0] for side in sides]].numbers().ravel())
    # GATEWAy writes -999 for an unknown mass.
    species = masses.where(masses > 0).groupby(owners[:, sides].ravel())
    varied = np.sum(species.nunique() > 1)
    reader.note_any(varied, "{} species have several body masses, and get the mean.")
    return species.mean().reindex(range(owners.max(initial=-1) + 1)).to_numpy()


def _weights_in(body: Table, column: int) -> np.ndarray:
    cells = body[:, [column]]
    weights = cells.numbers()
    cells.refuse(weights < 0, "is negative, which a link's weight cannot be; correct it")
    return weights[:, 0]
