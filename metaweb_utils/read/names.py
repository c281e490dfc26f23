"""Tidying, comparing and listing names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

MISSING = ("na", "n/a", "#n/a", "nan", "null")
# A sample size, which never tells two species apart.
SAMPLE = re.compile(
    r"[(\[]\s?(n\s?[=:][^)\]]{0,40}|\d+ (guts|stomachs))[)\]]|\bn\s?=\s?\d+$|\.\.n\.\d+\.$", re.I
)
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a]")
_WHOLE_NUMBER = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+\d\d")


def clean(value: Any) -> str:
    """A cell as text, without stray spaces or the apostrophe that guards a leading `=`."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    text = "" if value is None else _INVISIBLE.sub("", str(value))
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text


def key(text: str) -> str:
    """A heading or label without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def match_key(label: str) -> str:
    """A label without its sample size, or the case and punctuation that R and typists change."""
    return re.sub(r"^x(?=\d)", "", key(SAMPLE.sub("", unicodedata.normalize("NFKC", label))))


def match_keys(rows: list[str], columns: list[str]) -> tuple[list[str], list[str]]:
    """The `match_key` of each label, if that merges none."""
    keys = [[match_key(label) for label in axis] for axis in (rows, columns)]
    if len(set(keys[0])) < len(set(rows)) or len(set(keys[1])) < len(set(columns)):
        keys = [[SAMPLE.sub("", label).strip() for label in axis] for axis in (rows, columns)]
    # A and a may well be a plant and an animal.
    elif any(len(label) < 2 and not label.isdigit() for label in keys[0] + keys[1]):
        return rows, columns
    return keys[0], keys[1]


def plain_id(text: str) -> str:
    """An id such as 8, which a program may have written as 8.0."""
    return clean(float(text)) if _WHOLE_NUMBER.fullmatch(text) else text


def listing(names: Sequence[str], most: int = 12) -> str:
    """The first few names, and how many are left out."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def distinct(names: Sequence[str], notes: list[str]) -> list[str]:
    """The names, with (2), (3), ... after repeats, and a note if there are any."""
    taken, times, result = set(names), Counter[str](), list[str]()
    for name in names:
        times[name] += 1
        while times[name] > 1 and f"{name} ({times[name]})" in taken:
            times[name] += 1
        result.append(name if times[name] == 1 else f"{name} ({times[name]})")
    if repeated := [name for name, count in times.items() if count > 1]:
        notes.append(f"Nodes that share a name stay apart, numbered: {listing(repeated)}.")
    return result


def by_shortest_name(items: Sequence[tuple[str, str, Any]]) -> dict[str, Any]:
    """From (short name, full name, item). An item has its short name unless another shares it."""
    times = Counter(short for short, *_ in items)
    names = distinct([short if times[short] == 1 else full for short, full, _ in items], [])
    return {name: item for name, (*_, item) in zip(names, items, strict=True)}
