"""`explore`: a drawing function with controls, and a static figure where widgets cannot run."""

import asyncio
import base64
import gc
import html
import inspect
import math
import re
import secrets
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args, get_origin

import ipywidgets as widgets
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from IPython import get_ipython
from IPython.display import display
from matplotlib.figure import Figure

from metaweb_utils import plot
from metaweb_utils.imports import PACKAGE
from metaweb_utils.model.dwindling import REMEDY, DyingAway, dying_in_run
from metaweb_utils.model.model import Model
from metaweb_utils.params import BaseParams, parse_text, unknown_name
from metaweb_utils.plot.inputs import is_numeric
from metaweb_utils.plot.style import panels, preview, render, styled
from metaweb_utils.report.script import Script, Unwritable, code_for
from metaweb_utils.report.settings import paper_of

_MOST_TRAITS = 4  # that get a panel each; more share one
_WORKING = "Working… The first run on a machine also compiles the model, which takes a while."
_STALE = "metaweb-stale"
# The picture shows the headline, and this copy is for screen readers. A quick redraw is not dimmed.
_HEADLINE = """<span role="img" aria-label="{}"></span>
<style>.metaweb-stale {{ opacity: 0.3; transition: opacity 0.2s 0.4s; }}</style>"""
_CODE = """To get the data behind this picture, copy this code into any notebook:
<pre style="line-height: 1.3; user-select: all; margin: 0; max-height: 16em; overflow: auto;
 white-space: pre">{}</pre>"""
# A widget's label may hold <span>, but not <sub>.
_TYPESET = r'<i>\1</i><span style="font-size: 80%; vertical-align: sub">\2</span>'
# In a notebook that was saved and reopened, JupyterLab prefers a widget whose kernel is gone to the
# picture beside it, and prints an error. A hidden copy of the picture then takes its place.
_DEAD = ".jp-OutputArea-child:not(:has(.metaweb-explorer, img))"
_STAND_IN = """<style>
{dead}:has(+ * .metaweb-still) {{ display: none; }}
{dead} + * .metaweb-still {{ display: block !important; }}
</style>
<div class="metaweb-still" style="display: none">
<p>This is a still picture. Run the notebook to bring the sliders back.</p>
<img alt="The explorer's first view" style="max-width: min(100%, 900px)"
 src="data:image/png;base64,{png}">
</div>"""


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


class Preset:
    """A case to jump to: what to look for, and the fields or views that make it.

    It undoes the preset before it, and keeps whatever the reader has set and it does not name. One
    that names nothing is the first view, with the reader's seed.
    """

    def __init__(self, note: str, /, **values: Any) -> None:
        self.note, self.values = note, values


def explore(
    draw: Callable[..., Figure] | Model,
    params: BaseParams | Mapping[str, Any] | Sequence[str],
    *,
    fields: Sequence[str] = (),
    presets: Mapping[str, Preset] | None = None,
    views: Mapping[str, View] | None = None,
    seeded: bool = True,
    seed: int = 1,
    data: Callable[..., Any] | None = None,
    code: Callable[..., str] | None = None,
    picture: Callable[..., Any] | None = None,
    **run: Any,
) -> None:
    """Show a picture with controls, and the code that gives its data.

    For a `Model`, name the parameters that get a slider, and give the arguments of its `simulate`:

        explore(model, {"b": (2, 6)}, start=[0.8, 0.2, 8], duration=2000)

    It shows the abundances over time, or the figure or axes that `picture(run)` returns.

    For a paper's `params`, it shows `draw(params, seed, **views)`, with a control for each of
    `fields` and `views`. A deterministic model sets `seeded=False`, and its `draw` takes no seed.
    The code to copy calls `data`, by default the paper's `simulate`, with the parameters and those
    arguments of `draw` that it takes. Or give `code`, which takes them all and returns the text.
    """
    if isinstance(draw, Model):
        if fields or views or data or isinstance(params, BaseParams):
            raise TypeError("name a Model's sliders in the second argument, as {'b': (2, 6)}")
        model = ModelView(draw, params, picture, run)
        draw, params, views = model.draw, BaseParams(), model.views
        seeded, code = model.is_random, code or model.code
    elif run or picture:
        raise TypeError(f"explore takes {next(iter(run), 'picture')}= only with a Model")
    if not isinstance(params, BaseParams):
        raise TypeError(f"params must be a paper's Params(...), not {params!r:.60}")
    code = code or (data and partial(code_for, data))
    # Only a person's notebook is reopened, and papermill does not offer to answer `input`.
    kernel = getattr(get_ipython(), "kernel", None)
    has_reader = kernel and kernel.get_parent().get("content", {}).get("allow_stdin")
    # The outputs are reserved first, to keep them together whatever the work may print.
    texts = [_WORKING, ""] if has_reader else [_WORKING]
    places = [display({"text/plain": text}, raw=True, display_id=True) for text in texts]
    explorer = Explorer(
        draw, params, fields, presets or {}, views or {}, seed if seeded else None, code
    )
    still = base64.b64encode(preview(bytes(explorer.picture.value))).decode()
    live = explorer.box._repr_mimebundle_() | {"image/png": still, "text/plain": "An explorer"}
    stand_in = {"text/html": _STAND_IN.format(dead=_DEAD, png=still), "text/plain": ""}
    for place, bundle in zip(filter(None, places), [live, stand_in], strict=False):
        place.update(bundle, raw=True)


class Explorer:
    """The widgets of one explorer. `values` is the truth, as a slider cannot hold every value."""

    def __init__(
        self,
        draw: Callable[..., Figure],
        params: BaseParams,
        fields: Sequence[str],
        presets: Mapping[str, Preset],
        views: Mapping[str, View],
        seed: int | None,
        code: Callable[..., str] | None = None,
    ) -> None:
        self._draw, self._params = draw, params
        self._code = code or partial(code_for, _simulate_of(params) or draw)
        self._arguments = {} if seed is None else {"seed": seed}
        self._arguments |= {name: view.default for name, view in views.items()}
        self._initial = dict(params) | self._arguments
        for name in [*fields, *(name for preset in presets.values() for name in preset.values)]:
            if name not in self._initial:
                raise ValueError(unknown_name("field", name, self._initial))
        self.values = dict(self._initial)
        self._chosen: dict[str, Any] = {}  # by the reader, and not by a preset
        self._quiet, self._changes = False, 0
        self._pending: asyncio.TimerHandle | None = None

        self._views = {name: _field_view(params, name) for name in fields} | dict(views)
        self.controls = {}
        for name, view in self._views.items():
            label = caption(name, params.about(name).symbol if name in fields else "")
            self.controls[name] = control(label, _narrowed(view, params, view.default))
        self._lay_out(presets, seed)
        for name, widget in self.controls.items():
            widget.observe(partial(self._on_control, name), "value")
        # Outside any handler, so that a mistake in `draw` fails a headless run.
        self._redraw()

    def _lay_out(self, presets: Mapping[str, Preset], seed: int | None) -> None:
        self.buttons: dict[str, Any] = {}
        cases = [self._button(k, x.note, partial(self._jump, k, x)) for k, x in presets.items()]
        sliders = list(self.controls.values())
        actions = [self._button("Reset", "Back to the start", self._reset)]
        if seed is not None:
            narrow = {"layout": {"width": "150px"}, "style": {"description_width": "40px"}}
            field = self.controls["seed"] = widgets.IntText(seed, description="seed", **narrow)
            self._views["seed"] = View(seed, "")
            actions[:0] = field, self._button("New community", "Draw another seed", self._reseed)
        self.note = widgets.HTML(_line("") if presets else "")
        self.status = widgets.HTML(_line("")).add_class("metaweb-status")
        self.headline = widgets.HTML(layout={"height": "0", "margin": "0"})
        self.picture = widgets.Image(layout={"max_width": "100%", "width": "900px"})
        self.code = widgets.HTML().add_class("metaweb-code").add_class("mathjax_ignore")
        self.result = widgets.VBox([self.headline, self.picture, self.code])
        row = partial(widgets.Box, layout={"flex_flow": "row wrap"})
        parts = [row(cases), self.note, row(sliders), row(actions), self.status, self.result]
        self.box = widgets.VBox(parts).add_class("metaweb-explorer")

    def _button(self, label: str, help: str, action: Callable[[], None]) -> Any:
        button = widgets.Button(description=label, tooltip=help, layout={"width": "auto"})
        button.on_click(lambda _: action())
        self.buttons[label] = button
        return button

    def _reseed(self) -> None:
        self.controls["seed"].value = (self.values["seed"] + 1 + secrets.randbelow(9999)) % 10000

    def _reset(self) -> None:
        self._chosen.clear()
        self._jump("", Preset(""))

    def _jump(self, label: str, preset: Preset) -> None:
        if not preset.values:
            self._chosen = {name: x for name, x in self._chosen.items() if name == "seed"}
        self.values = self._initial | self._chosen | preset.values
        self.note.value = self.note.value and _line(label and f"{label}: {preset.note}")
        self.note.remove_class(_STALE)
        for name, view in self._views.items():
            self._show(name, view._replace(default=self.values[name]))
        self._schedule()

    def _show(self, name: str, view: View) -> None:
        """Move a control without taking that for the reader's doing."""
        self._quiet = True
        try:
            _set_control(self.controls[name], view)
        finally:
            self._quiet = False

    def _on_control(self, name: str, _: Any) -> None:
        if not self._quiet:
            self.values[name] = self._chosen[name] = read_value(self.controls[name])
            self.note.add_class(_STALE)
            self._schedule()

    def _schedule(self) -> None:
        """Redraw once the waiting changes have all arrived, so that only the last is drawn."""
        self.status.value = _line("Working…")
        self.result.add_class(_STALE)
        if self._pending is not None:
            self._pending.cancel()
        try:
            self._pending = asyncio.get_running_loop().call_later(0.02, self._refresh)
        except RuntimeError:
            self._refresh()

    def _refresh(self) -> None:
        try:
            # Outside a cell, a warning would go to JupyterLab's log, where nobody looks.
            with warnings.catch_warnings(record=True) as caught:
                self._redraw()
            self.status.value = _line(" ".join(dict.fromkeys(str(w.message) for w in caught)))
        except Exception as error:
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            self.status.value = _line(f"Cannot draw this. {kind}{error}", "var(--jp-error-color1)")
            self.note.add_class(_STALE)
            self.headline.value, self.code.value = _HEADLINE.format("An earlier picture"), ""
        # Figures are cycles of objects, which Python is slow to collect in a large process.
        self._changes += 1
        if self._changes % 20 == 0:
            gc.collect()

    def _redraw(self) -> None:
        changed = [name for name, value in self.values.items() if value is not self._initial[name]]
        changes = {name: self.values[name] for name in changed if name not in self._arguments}
        params = self._params.replace(**changes)
        for name, view in self._views.items():
            if (narrow := _narrowed(view, params, self.values[name])) is not view:
                self.values[name] = narrow.default
                self._show(name, narrow)
        arguments = {name: self.values[name] for name in self._arguments}
        figure = self._draw(params, **arguments)
        plt.close(figure)
        self.picture.value = render(figure, "png", dpi=110, pil_kwargs={"compress_level": 1})
        headline = figure.get_suptitle().replace(r"\$", "$")
        self.headline.value = _HEADLINE.format(html.escape(headline))
        try:
            self.source = self._code(params, **arguments)
        except Unwritable as error:
            self.source = f"# There is no code to copy, because {error}."
        self.code.value = _CODE.format(html.escape(self.source))
        self.result.remove_class(_STALE)


def _simulate_of(params: BaseParams) -> Any:
    """The `simulate` that goes with some `Params`, or None if they are the user's own."""
    package, *inside = type(params).__module__.split(".")
    return getattr(paper_of(inside[0]), "simulate", None) if package == PACKAGE else None


def _line(text: str, colour: str = "inherit") -> str:
    style = f"color: {colour}; line-height: 1.5; min-height: 1.5em"
    return f'<div style="{style}">{html.escape(text)}</div>'


def _field_view(params: BaseParams, name: str) -> View:
    """The control that suits a field."""
    about, field = params.about(name), type(params).model_fields[name]
    options = get_args(field.annotation) if get_origin(field.annotation) is Literal else None
    step = next((item.multiple_of for item in field.metadata if hasattr(item, "multiple_of")), None)
    return View(getattr(params, name), about.help, about.slider, options, about.log, step)


def _narrowed(view: View, params: BaseParams, value: Any) -> View:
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
    _set_control(widget, view)
    return widget


def _set_control(widget: Any, view: View) -> None:
    """Make a control offer a view's choices and show its default, widening a slider if it must."""
    if callable(view.slider) or callable(view.options):
        return  # until it is `_narrowed`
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


class ModelView:
    """A Model with the arguments of its run. `draw` and `code` take the sliders' values by name."""

    def __init__(
        self,
        model: Model,
        sliders: Mapping[str, Any] | Iterable[str],
        picture: Callable[[xr.Dataset], Any] | None,
        options: Mapping[str, Any],
    ) -> None:
        known = inspect.signature(model.simulate).parameters
        for name in options.keys() - known.keys():
            raise TypeError(unknown_name("argument", name, [*known, "picture", "presets"]))
        if not options.keys() >= {"start", "duration"}:
            raise TypeError("to explore a Model, give start= and duration=, as for its simulate")
        if not isinstance(sliders, Mapping):
            sliders = dict.fromkeys([sliders] if isinstance(sliders, str) else sliders)
        self._model, self._picture, self._options = model, picture, dict(options)
        if np.iterable(options.get("events")):
            self._options["events"] = list(options["events"])  # a generator serves only once
        self.views = {name: _model_view(model, name, given) for name, given in sliders.items()}
        for name in sorted(model._unread() & self.views.keys()):
            warnings.warn(f"the equations do not read the parameter {name!r}", stacklevel=3)
        noisy = any(getattr(value, "is_random", False) for value in model.parameters.values())
        jumps = options.get("migrant", model.migrant)
        self.is_random = bool(noisy or jumps or model.variance or callable(options["start"]))
        if self.is_random and "seed" in self.views:
            raise ValueError("a parameter called 'seed' would clash with the run's seed; rename it")

    def _run(self, values: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
        """The model at these values, and the arguments of its `simulate`."""
        seed = {"seed": values.pop("seed")} if self.is_random else {}
        return self._model.replace(parameters=values), self._options | seed

    def draw(self, _: BaseParams, /, **values: Any) -> Figure:
        model, options = self._run(values)
        with warnings.catch_warnings():
            if not self._picture:  # the usual picture says so itself
                warnings.simplefilter("ignore", DyingAway)
            run = model.simulate(**options)
        threshold = model._system.with_rarity(options.get("threshold", ...), None).threshold
        if run["status"] != "ok":
            raise ValueError(f"The run failed: {run['status'].item()}.")
        with styled():
            drawn = self._picture(run) if self._picture else _picture(run, threshold)
        figure = getattr(np.ravel(np.array(drawn, object))[0], "figure", None)
        if not isinstance(figure, Figure):
            raise TypeError(f"picture must return a figure or its axes, not {drawn!r:.60}")
        return figure

    def code(self, _: BaseParams, /, **values: Any) -> str:
        (model, options), script = self._run(values), Script()
        return script.returning(f"{script.write(model)}.simulate", **options)


def _model_view(model: Model, name: str, given: Any) -> View:
    """The control for a parameter: from a View, a (low, high), a list of choices, or None."""
    if name not in model.parameters:
        raise ValueError(unknown_name("parameter", name, model.parameters))
    value, help = model.parameters[name], f"The parameter {name}"
    if isinstance(given, View):
        return given
    if not isinstance(value, Real):
        raise ValueError(
            f"{name} holds several values, and a slider gives one. Multiply it in the equations by "
            "a new parameter, and put the slider on that"
        )
    if isinstance(value, bool):
        return View(value, help)
    if isinstance(given, list | range | np.ndarray) and (len(given) > 2):
        choices = np.asarray(given).tolist()
        return View(value, help, options=choices if value in choices else [value, *choices])
    ends = np.asarray(sorted([0, 2 * float(value) or 1]) if given is None else given)
    if ends.shape != (2,) or not is_numeric(ends) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(f"the slider for {name} needs (low, high), with low < high, not {given!r}")
    low, high = ends.astype(float).tolist()
    return View(float(value), help, (low, high), log=0 < 100 * low <= high and float(value) >= 0)


def _picture(run: xr.Dataset, threshold: np.ndarray) -> Figure:
    """The abundances over time, with any traits below them."""
    traits = [name for name in run.data_vars if run[name].dims == ("time", "patch")]
    if len(traits) > _MOST_TRAITS:
        shown = [(run[traits].to_dataarray("trait", name="traits"), 3.0, False)]
    else:
        shown = [(run[name], 1.7, False) for name in traits]
    rows = [(run["abundance"], 3.4, None), *shown] if run.sizes["species"] else shown
    heights = [height for _, height, _ in rows]
    size = {"figsize": (9, sum(heights) + 0.5), "height_ratios": heights}
    figure, axes = panels(len(rows), 1, letters="", sharex=True, squeeze=False, **size)
    for ax, (values, _, log) in zip(axes.flat, rows, strict=True):
        plot.series(values, ax=ax, log=log).label_outer()
    if run.sizes["species"]:
        dying = dying_in_run(run["abundance"].values, run["time"].values)
        dying &= threshold[:, None] == 0
        alive = run["alive"].values & ~dying
        headline = f"{alive.any(axis=1).sum()} of {len(alive)} species"
        if run.sizes["patch"] > 1:
            headline += f", and {alive.sum()} of {alive.size} populations,"
        headline += " alive at the end"
        if count := dying.sum():
            headline += f", and {count} dying away"
            figure.supxlabel(f"To count a population that dies away as extinct, {REMEDY}.", size=9)
        figure.suptitle(headline)
    return figure
