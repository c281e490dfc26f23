"""What all readers share: the user's arguments, notes on what was assumed, and refusals."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

from metaweb_utils.read.names import clean, key, listing

MAX_NODES = 5000
MAX_BYTES = 100 * 2**20
_LISTS = ("links", "two-level links", "diets")
_CHOICES = {
    "flip": (True, False),
    "layout": (*_LISTS, "matrix", "two-level"),
    "match": ("name", "position", "similar", "merge"),
    "decimal": (".", ","),
    "values": ("distances", "weights"),
}


@dataclass
class Reader:
    """The arguments with which a user settles what a file leaves open, and what we assumed."""

    flip: bool | None = None
    layout: str | None = None
    columns: Any = None
    match: str | None = None
    name: str | None = None
    nodes: Any = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip: Any = None
    keep: Any = None
    values: str | None = None
    distance: bool = False  # whether a dispersal distance was given
    circuitscape: bool = False  # whether the file is named as that program names its matrices
    skipped: set[str] = field(default_factory=set)  # the entries of `skip` that were found
    untied: bool = False  # a matrix was taken as two-level only because its sides share no label
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for option, choices in _CHOICES.items():
            if (value := getattr(self, option)) is not None and value not in choices:
                raise ValueError(f"{option} must be one of {choices} or None, not {value!r}")
        self.skip, self.keep = ({*map(clean, several(w))} - {""} for w in (self.skip, self.keep))
        if both := self.skip & self.keep:
            raise ValueError(f"{both.pop()!r} is in both skip and keep")
        self.is_list = self.layout in _LISTS

    def skips(self, word: str) -> bool:
        """Whether the user asked to leave out this label, kind of link or cell."""
        if found := word in self.skip:
            self.skipped.add(word)
        return found

    def keeps(self, word: str) -> bool:
        """Whether the user vouched for this label, kind of link or cell."""
        return any(word == kept or key(word) == key(kept) != "" for kept in self.keep)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def note_any(self, found: Any, text: str) -> None:
        """Make a note only if some names, or a count above 0, were found. They stand for {}."""
        if found:
            self.note(text.format(listing(found) if isinstance(found, list) else found))

    def alert(self, text: str) -> None:
        self.notes.append(Alert(text))

    def branch(self, **changes: Any) -> Self:
        """A reader for one file or table among several, whose further notes are its own."""
        return replace(self, notes=list(self.notes), **changes)


def several(given: Any) -> Iterable[Any]:
    """The items of an argument that may be one name or a list of them."""
    return given if isinstance(given, Iterable) and not isinstance(given, str) else [given]


class TooLarge(ValueError):
    """A network or file is past a stated limit."""


class Doubt(ValueError):
    """A source holds a network, but one that could be read in more than one way."""


class Alert(str):
    """A note that is also given as a warning, because links or names may be lost or misread."""


def warn_of(notes: Sequence[str], where: str = "") -> tuple[str, ...]:
    """Give a warning for each `Alert`, and return all the notes as plain text."""
    for note in notes:
        if isinstance(note, Alert):
            warnings.warn(where + note, stacklevel=4)
    return tuple(map(str, notes))


def check_size(count: int, what: str) -> None:
    """Refuse a network that is too large, before anything of its size squared is allocated."""
    if count > MAX_NODES:
        raise TooLarge(f"{count:,} {what} is past the limit of {MAX_NODES:,}; use a subset")


def check_unpacked(size: float) -> None:
    """Refuse a compressed file that swells past the limit."""
    if size > MAX_BYTES:
        raise TooLarge("the file unpacks past the limit of 100 MB; use a subset")


@contextmanager
def naming(source: Any) -> Iterator[str]:
    """Begin any refusal with the path of its file. Gives that beginning, for warnings."""
    where = f"{os.fspath(source)}: " if isinstance(source, str | os.PathLike) else ""
    try:
        yield where
    except ValueError as error:
        raise ValueError(where + str(error)) from None


@contextmanager
def library(problem: str) -> Iterator[None]:
    """Turn the failure of another library's parser, which may be of any type, into a refusal."""
    try:
        # Their warnings are about styles, types and R's classes, which we do not use.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (TooLarge, ImportError):
        raise
    except Exception as error:
        # Only the parsers of XML and GML word their errors for a user.
        worded = type(error).__name__ in ("ParseError", "NetworkXError")
        cause = f" ({' '.join(str(error).split())[:150]})" if worded else ""
        raise ValueError(f"{problem}{cause}; export it again") from None
