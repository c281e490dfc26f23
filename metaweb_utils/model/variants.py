"""A paper on a user's equations: the fields that every paper's `Params` has for them.

A paper's `Params` derives from `PaperParams`, and its `model(params, seed, replicate)` ends with
`return params.build_model(equations, species, parameters, ...)`. `params.variant` holds whatever
the user has overridden. A closed form, a shortcut or a hand-written kernel may run only
`if not params.variant and code_digest(equations_module) == DIGEST`. A paper refuses, in a
validator, a field that it cannot honour.
"""

import functools
import inspect
import warnings
from collections.abc import Callable, Container, Mapping
from types import CodeType, ModuleType
from typing import Annotated, Any, Self

import pydantic

from metaweb_utils.kernels.tracing.graph import Graph
from metaweb_utils.model.model import Model
from metaweb_utils.model.values import Parameters, Varying, as_keys
from metaweb_utils.params import BaseParams, parameter, unknown_name
from metaweb_utils.sweep.fingerprint import checksum, digest_of, source_digests


def _checked_values(given: Any) -> Parameters:
    try:
        return Parameters(given)
    except TypeError as error:  # pydantic reports only a ValueError
        raise ValueError(str(error)) from None


def _function_as_json(function: Any) -> dict[str, str]:
    # Found afresh each time, since a global that the function reads may have changed.
    return {"name": getattr(function, "__name__", "a function"), **digest_of(function)}


_Function = Annotated[
    Callable[..., Any] | None,
    pydantic.PlainSerializer(_function_as_json, when_used="json-unless-none"),
]
_Values = Annotated[
    Any,
    pydantic.PlainValidator(_checked_values),
    pydantic.PlainSerializer(as_keys, when_used="json"),
]


def _is_left_alone(value: Any) -> bool:
    return value is None or (isinstance(value, Mapping) and not value)


def _override(help: str, default: Any = None) -> Any:
    # Left out of the JSON until it is given, so that the unchanged model keeps its store's keys.
    return parameter(default, help, source="extension", exclude_if=_is_left_alone)


class PaperParams(BaseParams):
    """A paper's parameters, with room for a user's functions and the values that those read."""

    # Each is handed to `Model` under its own name.
    equations: _Function = _override("your own f(x, p), in place of the paper's")
    movement: _Function = _override("your own f(here, there, p), in place of the paper's")
    survival: _Function = _override("your own f(here, there, p), the share of migrants that arrive")
    variance: _Function = _override("your own f(x, p), the variance of births and deaths")
    parameters: _Values = _override("more values for p, which a sweep may vary", Parameters({}))

    @property
    def changing_world(self) -> list[str]:
        """The names of what was given for losses on the way, chance, or change with time."""
        given = [name for name in ("survival", "variance") if getattr(self, name)]
        return given + [name for name, x in self.parameters.items() if isinstance(x, Varying)]

    def refuse(self, who: str, but: Container[str] = (), mend: str = "Leave it out") -> None:
        """For a measure that cannot follow a `changing_world`."""
        for name in self.changing_world:
            if name not in but:
                what = f"the varying parameter {name!r}" if name in self.parameters else name
                raise ValueError(f"{who} cannot follow {what}. {mend}")

    @property
    def variant(self) -> dict[str, Any]:
        """Those of the five fields above that were given. Often it is empty."""
        return {name: x for name in OVERRIDES if not _is_left_alone(x := getattr(self, name))}

    def build_model(
        self,
        equations: Any,
        species: Any,
        parameters: Mapping[str, Any],
        kind: type[Model] = Model,
        **options: Any,
    ) -> Model:
        """`Model(...)` of the paper's own arguments, with the user's in their place.

        For an isolated control, build it from `params.replace(movement=None)`, with no `movement`.
        """
        functions = {name: x for name, x in self.variant.items() if name != "parameters"}
        if not (functions.get("movement") or options.get("movement")):
            functions.pop("survival", None)
        for name in self.parameters.keys() & type(self).model_fields.keys() - parameters.keys():
            raise ValueError(f"{name} cannot vary in time, as the equations do not read it from p")
        if not functions:  # a misspelt name would leave the paper's value in force
            for name in self.parameters.keys() - parameters.keys():
                hint = unknown_name("parameter", name, parameters)
                warnings.warn(f"the paper's equations do not read this: {hint}", stacklevel=3)
        arguments = {"equations": equations, **options, **functions}
        return kind(species=species, parameters={**parameters, **self.parameters}, **arguments)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed, or some of the values in `parameters`."""
        own = changes.get("parameters", self.parameters)
        if isinstance(own, Mapping) and (names := changes.keys() & own.keys()):
            new = {name: changes.pop(name) for name in names - type(self).model_fields.keys()}
            changes["parameters"] = {**own, **new}
        return super().replace(**changes)

    def field_names(self) -> tuple[str, ...]:
        """The names that `replace` takes, and that a sweep may vary."""
        return (*super().field_names(), *self.parameters)

    def __getattr__(self, name: str) -> Any:
        own = vars(self).get("parameters", ())
        return own[name] if name in own else super().__getattr__(name)  # type: ignore[misc]

    @pydantic.field_validator("parameters")
    @classmethod
    def _check_names(cls, own: Parameters) -> Parameters:
        for name in own:
            if name in cls.model_fields and not isinstance(own[name], Varying):
                raise ValueError(
                    f"parameters cannot hold {name!r}: set the field of that name, unless it is "
                    "to vary in time"
                )
            if hasattr(cls, name):
                raise ValueError(f"parameters cannot hold {name!r}, which Params uses; rename it")
        return own


OVERRIDES = tuple(PaperParams.model_fields)


def same_arithmetic(first: Model, second: Model) -> bool:
    """Whether two Models compute the same terms, whatever the names and order of their lines."""
    load = Graph().load  # a graph holds each term once
    return list(map(load, first._system.records)) == list(map(load, second._system.records))


def code_digest(module: ModuleType) -> str:
    """A digest of a module's code, in which comments, docstrings and layout do not count.

    A kernel notes that of the `equations.py` with which it was last tested equal. It is found once
    in a process, and again after a reload.
    """
    functions = filter(inspect.isfunction, vars(module).values())
    return _code_digest(module.__name__, tuple(function.__code__ for function in functions))


@functools.cache
def _code_digest(module: str, loaded: tuple[CodeType, ...]) -> str:
    return checksum(repr(source_digests([module])).encode())[:16]
