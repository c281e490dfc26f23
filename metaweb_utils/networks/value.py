"""What webs and landscapes share: they are immutable values with a summary, and fit in `Params`."""

import hashlib
import html
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic_core import core_schema

from metaweb_utils.params import as_numbers
from metaweb_utils.read.names import listing
from metaweb_utils.read.reader import check_size


class Summary(str):
    """Lines of `label: text`, which a notebook shows as a table."""

    @classmethod
    def of(cls, *lines: tuple[str, str]) -> Self:
        """From labels and texts. A line without text is left out."""
        return cls("\n".join(f"{label}: {' '.join(text.split())}" for label, text in lines if text))

    __repr__ = str.__str__  # without quotes

    def _repr_html_(self) -> str:
        # MathJax pairs dollar signs only within one element.
        lines = html.escape(self).replace("$", "<span>$</span>").splitlines()
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = "".join(row.format(*line.split(": ", 1)) for line in lines)
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'


class Value(ABC):
    """JSON by way of `to_dict`. Equality and hashing go by whatever a pickle holds."""

    names: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @abstractmethod
    def summary(self) -> Summary:
        """A few lines, in which its owner can see whether it was read rightly."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Everything that defines the value, ready for JSON."""

    @classmethod
    @abstractmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""

    @classmethod
    @abstractmethod
    def _convert(cls, value: Any) -> Any:
        """An instance from whatever else a user may give to `Params`."""

    def _with(self, **attributes: Any) -> Self:
        """Complete a value that is still being made. Its arrays become read-only."""
        for name, value in attributes.items():
            vars(self)[name] = frozen(value) if isinstance(value, np.ndarray) else value
        return self

    def _counted(self, chosen: np.ndarray, most: int = 12) -> str:
        """For a summary: how many nodes are marked, and their names."""
        names = [self.names[i] for i in np.flatnonzero(chosen)]
        return f"{len(names)} ({listing(names, most)})" if names else ""

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for part in self.__reduce__()[1]:
            content = part.data if isinstance(part, np.ndarray) else json.dumps(part).encode()
            digest.update(hashlib.sha256(content).digest())
        return digest.digest()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one")

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_dict, (self.to_dict(),)

    @classmethod
    def _validate(cls, value: Any) -> Self:
        if isinstance(value, Mapping) and {"names", "links"} <= value.keys():
            return cls.from_dict(value)
        return value if isinstance(value, cls) else cls._convert(value)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> core_schema.CoreSchema:
        as_json = core_schema.plain_serializer_function_ser_schema(cls.to_dict, when_used="json")
        return core_schema.no_info_plain_validator_function(cls._validate, serialization=as_json)


def frozen(array: np.ndarray) -> np.ndarray:
    """The same array, read-only."""
    array.flags.writeable = False
    return array


def square_matrix(values: Any, name: str, what: str) -> np.ndarray:
    """`values` as a square array of finite numbers, none negative."""
    matrix = as_numbers(values, f"{name} must be a square matrix of numbers")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, not one of shape {matrix.shape}")
    check_size(len(matrix), what)
    if matrix.dtype != bool and (bad := ~np.isfinite(matrix) | (matrix < 0)).any():
        i, j = np.argwhere(bad)[0]
        raise ValueError(f"{name}[{i}, {j}] is {matrix[i, j]}; it must be finite and not negative")
    return matrix


def link_matrix(pairs: Any, count: int, values: Any = True) -> np.ndarray:
    """A square matrix that holds `values` at the (row, column) `pairs`."""
    check_size(count, "nodes")
    rows, columns = np.asarray(pairs, dtype=int).reshape(-1, 2).T
    matrix = np.zeros((count, count), dtype=np.asarray(values).dtype)
    matrix[rows, columns] = values
    return matrix
