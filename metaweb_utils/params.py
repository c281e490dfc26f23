"""The base of every model's `Params`: frozen, validated, and able to describe its own fields."""

import ast
import difflib
import functools
import inspect
import math
import operator
import platform
import re
import sys
import textwrap
import threading
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from types import NoneType
from typing import Any, Literal, NamedTuple, Self, get_args, get_origin

import numpy as np
import pydantic
from numpy.typing import ArrayLike

__all__ = ["BaseParams", "parameter"]

Source = Literal["paper", "author", "derived", "chosen", "extension"]

ROUNDING = 1e-10  # two times that differ by less than this share of the clock are the same

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_KINDS = {int: "a whole number", float: "a finite number", bool: "true or false", str: "text"}
_WORDS = {"true": True, "false": False, "none": None, "null": None}
_MOST_LISTED = 30  # enough for the fields of any Params, but not for the species of a lake

_parsing = threading.RLock()


class About(NamedTuple):
    """What a field means, who gave its value, and the range that a slider should offer."""

    help: str
    symbol: str
    source: Source
    slider: tuple[float, float] | None
    log: bool


def parameter(
    default: Any,
    help: str,
    *,
    source: Source,
    symbol: str = "",
    slider: tuple[float, float] | None = None,
    log: bool = False,
    **bounds: Any,
) -> Any:
    """Declare a field. `bounds` go to pydantic's `Field`, such as `gt`, `ge`, `lt` and `le`."""
    field = pydantic.Field(default, description=help, **bounds)
    field.metadata.append(About(help, symbol, source, slider, log))
    return field


# The same with the source filled in, so that a paper's fields read as a table.
from_paper = functools.partial(parameter, source="paper")
from_author = functools.partial(parameter, source="author")
derived = functools.partial(parameter, source="derived")
chosen = functools.partial(parameter, source="chosen")
extension = functools.partial(parameter, source="extension")


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for an unknown name: a suggestion if one is close, and the valid names."""
    names = list(dict.fromkeys(map(str, known)))
    message = f"unknown {kind} {name!r}"
    if not names:
        return f"{message}; there are none to choose from"
    listed = ", ".join(textwrap.shorten(x, 60, placeholder="…") for x in names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listed += f" and {len(names) - _MOST_LISTED:,} more"
    # The name may be misspelt, or be a whole word of just one other.
    typed, folded = str(name).casefold(), {each.casefold(): each for each in names}
    close = difflib.get_close_matches(typed, folded, n=1, cutoff=0.75)
    close = close or [each for each in folded if typed in re.split(r"[\W_]", each)]
    if len(close) == 1:
        return f"{message}; did you mean {folded[close[0]]!r}? Choose from: {listed}"
    return f"{message}; choose from: {listed}"


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """An argument such as a seed or a count, checked."""
    whole = isinstance(value, int | Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        bounds = f"at least {least}" + (f" and at most {most}" if most else "")
        raise ValueError(f"{name} must be a whole number, {bounds}, not {value!r:.80}")
    return int(value)


def real_number(name: str, value: Any, **bounds: float) -> float:
    """An argument such as a distance, checked. `bounds` are `gt`, `ge`, `lt` and `le`.

    By default it must be at least 0, and may be infinite.
    """
    bounds = bounds or {"ge": 0}
    value = value.values if hasattr(value, "dims") else value  # such as `run.time[-1]`
    number = value[()] if isinstance(value, np.ndarray) else value
    real = isinstance(number, Real) and not isinstance(number, bool)
    if not real or not all(getattr(operator, key)(number, x) for key, x in bounds.items()):
        kind = _KINDS[float] if bounds.get("lt") == math.inf else "a number"
        raise ValueError(f"{name} must be {_bounded(kind, bounds)}, not {value!r:.80}")
    return float(number)


def _bounded(kind: str, bounds: Mapping[str, float]) -> str:
    limits = [f"{_BOUNDS[key]} {x:g}" for key, x in bounds.items() if x < math.inf]
    return f"{kind}, {' and '.join(limits)}" if limits else kind


def finite_number(name: str, value: Any, **bounds: float) -> float:
    """The same for a number that must be finite."""
    return real_number(name, value, **bounds or {"ge": 0}, lt=math.inf)


def as_numbers(values: Any, refusal: str) -> np.ndarray:
    """`values` as an array of numbers or booleans, which is not copied if it is one already."""
    try:
        array = np.asarray(values)
        return array if array.dtype.kind in "biuf" else np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(refusal) from None


def checked_names(names: Iterable[Any] | None, count: int, stem: str) -> tuple[str, ...]:
    """One distinct name for each node; by default `stem` and a number from 1."""
    if names is None:
        return tuple(f"{stem} {number + 1}" for number in range(count))
    result = tuple(map(str, names))
    if len(result) != count:
        raise ValueError(f"names must have {count} entries, not {len(result)}")
    if repeated := [name for name, times in Counter(result).items() if times > 1]:
        raise ValueError(f"names must differ, but {repeated[0]!r} is repeated")
    return result


class LeftOut(int):
    """A default that can be told from the same number when a caller gives it."""


def sample_times(
    times: ArrayLike | None, end: float, default_count: int, start: float = 0
) -> np.ndarray:
    """The `times` given to a `simulate`, checked, or else even steps from `start` to `end`.

    A time may be repeated. One that only rounding has put out of place, as 3 * 0.1 is past 0.3,
    is moved back.
    """
    wanted = f"times must be a list of numbers from {start:g} to {end:g}, in order"
    if times is None:
        return np.linspace(start, end, default_count)
    given = as_numbers(times, wanted).astype(float)
    if given.ndim != 1:
        raise ValueError(wanted)
    placed = np.maximum.accumulate(given.clip(start, end))
    near = abs(placed - given) <= ROUNDING * max(abs(start), abs(end))
    if not near.all():
        raise ValueError(f"{wanted}, but times[{near.argmin()}] is {given[near.argmin()]}")
    return placed


@functools.cache
def versions() -> Mapping[str, str]:
    """The versions of metaweb, Python, NumPy and numba, named as in a result's attributes."""
    from importlib.metadata import version

    return {
        # Not by an import, which would bring the whole package into every fingerprint.
        "version": sys.modules["metaweb_utils"].__version__,
        "python_version": platform.python_version(),
        "numpy_version": np.__version__,
        "numba_version": version("numba"),
    }


def parse_python(source: str | bytes, mode: str = "exec") -> Any:
    """`ast.parse`, one thread at a time: in Python 3.11, two at once can raise SystemError."""
    with _parsing:
        return ast.parse(source, mode=mode)


def parse_text(value: Any) -> Any:
    """Read `false`, `1e-3` or `[0, 0.5]` as typed on a command line; other text stays text."""
    if isinstance(value, list | tuple):
        return [parse_text(item) for item in value]
    if not isinstance(value, str):
        return value
    text = value.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    if text.startswith(("[", "(", "{'", '{"')):
        try:
            return parse_text(ast.literal_eval(parse_python(text, "eval")))
        except (ValueError, SyntaxError):
            if text.endswith("]") and "[" not in text[1:]:
                return parse_text([word.strip() for word in text[1:-1].split(",")])
    return value


def _plain(value: Any) -> Any:
    """NumPy values and lists in the form that strict validation accepts."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim < 2:
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


class BaseParams(pydantic.BaseModel):
    """Immutable parameters. A bad value raises a one-line `ValueError` that names its field."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """List the fields in the signature and the docstring, which Shift-Tab shows."""
        super().__pydantic_init_subclass__(**options)
        cls.__pydantic_on_complete__()
        lines = []
        for name, field in cls.model_fields.items():
            symbol = "".join(x.symbol for x in field.metadata if isinstance(x, About))
            lines.append(str(cls.__signature__.parameters[name]) + (symbol and f"  ({symbol})"))
            parts = [field.description, cls._allowed(name)]
            text = " ".join(f"{x[0].upper()}{x[1:].rstrip('.')}." for x in parts if x)
            lines += textwrap.wrap(text, 76, initial_indent="    ", subsequent_indent="    ")
        heading = inspect.cleandoc(cls.__doc__ or "A model's parameters.")
        cls.__doc__ = "\n".join([heading, "", "Fields, with their defaults:", "", *lines])

    @classmethod
    def __pydantic_on_complete__(cls) -> None:
        """At a class's first use, pydantic writes a signature that buries the fields in detail."""
        fields = []
        for name, field in cls.model_fields.items():
            plain = not field.is_required() and not field.default_factory
            default = field.default if plain else inspect.Parameter.empty
            fields.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
        cls.__signature__ = inspect.Signature(fields)

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**{name: _plain(value) for name, value in values.items()})
        except pydantic.ValidationError as error:
            problems = dict.fromkeys(self._explain(item, values) for item in error.errors())
            raise ValueError("; ".join(problems)) from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)

    def field_names(self) -> tuple[str, ...]:
        """The names that `replace` takes, and that a sweep may vary."""
        return tuple(type(self).model_fields)

    @classmethod
    def about(cls, name: str) -> About:
        """The meaning, symbol and source of a field."""
        return next(item for item in cls.model_fields[name].metadata if isinstance(item, About))

    def axis(self, name: str, values: Any) -> list[Any]:
        """Validated values of one field, from a list, one value, or the text of either."""
        values = _plain(parse_text(values))
        values = values if isinstance(values, tuple) else (values,)
        if not values:
            raise ValueError(f"{name} needs at least one value")
        return [getattr(self.replace(**{name: value}), name) for value in values]

    def _fix(self, source: str, **fixed: float) -> None:
        """Take the values that a user's own input implies, unless they were given otherwise."""
        for name, value in fixed.items():
            if name in self.model_fields_set and not math.isclose(getattr(self, name), value):
                raise ValueError(
                    f"{name}={getattr(self, name):g} conflicts with {source}, "
                    f"which fixes it at {value:g}; leave it out"
                )
        # Not marked as set, so that `replace` may swap in an input of another size.
        vars(self).update(fixed)

    @classmethod
    def _explain(cls, error: Mapping[str, Any], values: Mapping[str, Any]) -> str:
        reason = error["msg"].removeprefix("Value error, ")
        if not error["loc"]:
            return reason
        name = error["loc"][0]
        if error["type"] == "extra_forbidden":
            return unknown_name("parameter", name, cls.model_fields)
        if error["type"] == "value_error":
            return reason if name in reason else f"{name}: {reason}"
        given = " ".join(repr(values.get(name)).split())[:80]
        if allowed := cls._allowed(name):
            return f"{name} must be {allowed}, not {given}"
        return f"{name} cannot be {given}: {reason[0].lower()}{reason[1:]}"

    @classmethod
    def _allowed(cls, name: str) -> str:
        field = cls.model_fields[name]
        optional = NoneType in (parts := get_args(field.annotation))
        kind, *others = [x for x in parts if x is not NoneType] if optional else [field.annotation]
        if get_origin(kind) is Literal:
            return "one of " + ", ".join(repr(option) for option in get_args(kind))
        if others or kind not in _KINDS:
            return ""
        bounds = {k: getattr(x, k) for k in _BOUNDS for x in field.metadata if hasattr(x, k)}
        return _bounded(_KINDS[kind], bounds) + (", or None" if optional else "")
