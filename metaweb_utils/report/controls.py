"""Widgets made from what `Params` says about its fields."""

import html
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, get_args, get_origin

import ipywidgets as widgets

from metaweb_utils.params import BaseParams, parse_text

# A widget's label may hold <span>, but not <sub>.
_TYPESET = r'<i>\1</i><span style="font-size: 80%; vertical-align: sub">\2</span>'


class View(NamedTuple):
    """A control that is not a model parameter, such as the time to show.

    It is a `slider` from low to high, or a menu of `options`. Either may be a function of the
    present parameters: `View(1, "The patch to show", lambda params: (1, params.n_patches))`.
    """

    default: Any
    help: str
    slider: tuple[float, float] | Callable[[Any], tuple[float, float]] | None = None
    options: Sequence[Any] | Callable[[Any], Sequence[Any]] | None = None
    log: bool = False
    step: float | None = None


def field_view(params: BaseParams, name: str) -> View:
    """The control that suits a field."""
    about, field = params.about(name), type(params).model_fields[name]
    options = get_args(field.annotation) if get_origin(field.annotation) is Literal else None
    step = next((item.multiple_of for item in field.metadata if hasattr(item, "multiple_of")), None)
    return View(getattr(params, name), about.help, about.slider, options, about.log, step)


def narrowed(view: View, params: BaseParams, value: Any) -> View:
    """The view with its choices for these parameters, and `value` moved into them as default."""
    if callable(view.options):
        options = list(view.options(params))
        if not options:
            raise ValueError(f"there is nothing to choose from for: {view.help}")
        value = next((x for x in (value, view.default) if x in options), options[0])
        return view._replace(default=value, options=options)
    if callable(view.slider):
        low, high = view.slider(params)
        value = type(view.default)(min(max(value, low), high))
        return view._replace(default=value, slider=(low, high))
    return view


def caption(name: str, symbol: str = "") -> str:
    """A control's label as HTML: its name in words, then its symbol with true subscripts."""
    if re.fullmatch(r"\w(_\w{1,2})?", name):
        name, symbol = "", name
    words = re.sub("^n_", "number of ", name).replace("_", " ")
    symbol = re.sub(r"([^\W_]+)(?:_(\w+))?", _TYPESET, html.escape(symbol, False))
    return ", ".join(filter(None, [html.escape(words), symbol]))


def control(label: str, view: View) -> Any:
    """A slider, a menu, or else a box to type in. It reports when let go, so drags do not queue."""
    look: dict[str, Any] = {
        "description": label,
        "description_allow_html": True,
        "tooltip": view.help,
        "style": {"description_width": "185px"},
        "layout": {"width": "430px"},
    }
    if view.options is not None or isinstance(view.default, bool):
        return widgets.Dropdown(options=view.options or (False, True), value=view.default, **look)
    look["continuous_update"] = False
    if not isinstance(view.slider, Sequence):
        widget = widgets.Text(**look)
    elif view.log:
        widget = widgets.FloatLogSlider(step=view.step or 0.1, **look)
    elif isinstance(view.default, int):
        widget = widgets.IntSlider(step=view.step or 1, **look)
    else:
        step = 10 ** math.floor(math.log10((view.slider[1] - view.slider[0] or 1) / 20))
        widget = widgets.FloatSlider(step=view.step or step, **look)
    show(widget, view)
    return widget


def show(widget: Any, view: View) -> None:
    """Make a control offer a view's choices and show its default, widening a slider if it must."""
    if callable(view.slider) or callable(view.options):
        return  # until it is `narrowed`
    if view.options is not None:
        widget.options = view.options
    elif view.slider is not None and hasattr(widget, "max"):
        held = [view.default] if view.default > 0 or not view.log else []
        ends = [math.log10(x) if view.log else x for x in (*view.slider, *held)]
        widget.max = max(widget.max, *ends)  # first, since min may never pass max
        widget.min, widget.max = min(ends), max(ends)
    widget.value = repr(view.default) if isinstance(widget, widgets.Text) else view.default
    _fit_readout(widget, view.default)


def read_value(widget: Any) -> Any:
    """The value that the reader chose, which is then also the one that the control shows."""
    value = parse_text(widget.value) if isinstance(widget, widgets.Text) else widget.value
    if isinstance(widget, widgets.FloatSlider | widgets.FloatLogSlider):
        # A slider's arithmetic leaves values such as 0.30000000000000004 and 1258.92541179.
        value = float(f"{value:.12g}")
        if hasattr(widget, "base") and value != float(f"{value:.8g}"):
            value = float(f"{value:.3g}")
    _fit_readout(widget, value)
    return value


def _fit_readout(widget: Any, value: Any) -> None:
    """Show all of a slider's digits, with an exponent only for a very small or large value."""
    if not isinstance(widget, widgets.FloatSlider | widgets.FloatLogSlider):
        return
    mantissa, power = f"{value:.5e}".split("e")
    digits = max(1, len(mantissa.strip("-0").replace(".", "")))
    if value and not -4 <= int(power) <= 6:
        widget.readout_format = f".{digits - 1}e"
    elif hasattr(widget, "base"):
        widget.readout_format = f".{max(digits, 2)}r"
    else:
        decimals = max(0, -math.floor(math.log10(widget.step)), digits - 1 - int(power))
        widget.readout_format = f".{decimals}f"
    if hasattr(widget, "base"):  # a log slider cannot show 0, so its label does
        widget.readout = value != 0
        widget.description = widget.description.removesuffix(" = 0") + " = 0" * (value == 0)
