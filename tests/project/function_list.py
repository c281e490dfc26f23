"""Lists the supported functions and classes. Run as a program, it writes `docs/functions.md`."""

import importlib
import inspect
import re
from pathlib import Path

import pydantic

DOCS = Path(__file__).parents[2] / "docs"
PAGE = DOCS / "functions.md"
OPENING = """# Functions and their arguments

This page lists every supported function and class, with its arguments and their defaults.
Arguments after a `*` must be given by name. For the whole description of one, type its name and a
question mark in a notebook, as in `mw.sweep?`. The page is
[made from the code](developing.md#testing-a-change).
"""


def supported():
    """Each module of the table in interface.md, with its names and where they are explained."""
    text = (DOCS / "interface.md").read_text(encoding="utf-8")
    for module, names, more in re.findall(
        r"^\| `(metaweb_utils[\w.]*)` \|(.*)\|(.*)\|", text, re.M
    ):
        links = re.findall(r"\[.*?\]\(.*?\)", more)
        yield module, re.findall(r"`(\w+)`", names), links


def arguments(function):
    signature = inspect.signature(function)
    given = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(given)).replace("=Ellipsis", "=...").replace("'", '"')


def entry(name, value):
    summary = " ".join((value.__doc__ or "").strip().split("\n\n")[0].split())
    assert summary, f"{name} has no docstring"
    if inspect.isclass(value) and issubclass(value, Exception):
        return f"- `{name}`: {summary}"
    if inspect.isclass(value) and issubclass(value, pydantic.BaseModel):
        return f"- `{name}(**fields)`: {summary}"
    return f"- `{name}{arguments(value)}`: {summary}"


def entries(name, value):
    yield entry(name, value)
    for member in vars(value) if inspect.isclass(value) else ():
        method = getattr(value, member, None)
        ours = member[0] != "_" and not member.startswith("model_")  # pydantic's prefix
        if ours and callable(method) and not inspect.isclass(method):
            yield "  " + entry(f".{member}", method)


def page():
    parts = [OPENING]
    for module, names, links in supported():
        values = {name: getattr(importlib.import_module(module), name) for name in names}
        lines = [
            line for n, value in values.items() if callable(value) for line in entries(n, value)
        ]
        more = [f"See also: {', '.join(links)}.\n"] if links else []
        parts += [f"## `{module}`\n", *more, "\n".join(lines) + "\n"]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
