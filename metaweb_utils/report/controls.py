"""Widgets made from what `Params` says about its fields."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args, get_origin

import ipywidgets as widgets

from metaweb_utils.params import BaseParams


class View(NamedTuple):
    """A control that is not a model parameter, such as the time to show."""

    default: Any
    help: str
    slider: tuple[float, float] | None = None
    options: Sequence[Any] | None = None
    log: bool = False
    step: float | None = None


def field_view(params: BaseParams, name: str) -> View:
    """The control that suits a field."""
    about, field = params.about(name), type(params).model_fields[name]
    options = get_args(field.annotation) if get_origin(field.annotation) is Literal else None
    step = next((item.multiple_of for item in field.metadata if hasattr(item, "multiple_of")), None)
    return View(getattr(params, name), about.help, about.slider, options, about.log, step)


def control(label: str, view: View) -> Any:
    """A slider, a menu, or else a box to type in. It reports when let go, so drags do not queue."""
    look: dict[str, Any] = {
        "description": label,
        "tooltip": view.help,
        "style": {"description_width": "165px"},
        "layout": {"width": "400px"},
    }
    if view.options is not None or isinstance(view.default, bool):
        return widgets.Dropdown(options=view.options or (False, True), value=view.default, **look)
    look["continuous_update"] = False
    if view.slider is None:
        return widgets.Text(value=repr(view.default), **look)
    low, high = view.slider
    if view.log:
        bounds = {"min": math.log10(low), "max": math.log10(high), "step": view.step or 0.1}
        return widgets.FloatLogSlider(value=view.default, readout_format=".3g", **bounds, **look)
    look |= {"min": min(low, view.default), "max": max(high, view.default)}
    if isinstance(view.default, int):
        return widgets.IntSlider(value=view.default, step=view.step or 1, **look)
    step = view.step or 10 ** math.floor(math.log10((high - low) / 20))
    decimals = max(0, -math.floor(math.log10(step)))
    return widgets.FloatSlider(
        value=view.default, step=step, readout_format=f".{decimals}f", **look
    )


def show_value(widget: Any, value: Any) -> None:
    """Make a control show a value, widening a slider if it must."""
    if isinstance(widget, widgets.Text):
        value = repr(value)
    elif hasattr(widget, "max") and not (hasattr(widget, "base") and value <= 0):
        place = math.log10(value) if hasattr(widget, "base") else value
        widget.min, widget.max = min(widget.min, place), max(widget.max, place)
    widget.value = value
    mark_zero(widget, value)


def mark_zero(widget: Any, value: Any) -> None:
    """A log slider cannot show 0, so its label does."""
    if isinstance(widget, widgets.FloatLogSlider):
        widget.readout = value != 0
        widget.description = widget.description.removesuffix(" = 0") + " = 0" * (value == 0)
