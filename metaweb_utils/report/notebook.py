"""`Report`: a notebook's settings, and the figures and verdicts that it leaves behind."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from IPython.display import Image, Markdown, display
from matplotlib.figure import Figure

from metaweb_utils.kernels.compile import announce_compilation
from metaweb_utils.model.variants import OVERRIDES, same_arithmetic
from metaweb_utils.params import BaseParams, versions
from metaweb_utils.plot.style import preview, render, use_style
from metaweb_utils.report import findings, output, settings, tables
from metaweb_utils.report.claims import Estimate, verdict
from metaweb_utils.sweep import replay
from metaweb_utils.sweep.run import failures, listeners
from metaweb_utils.sweep.work import Work

Choice = TypeVar("Choice")
_DPI = 200


class Report:
    """The output of the notebook `name`, such as "adaptive_hybrid/2_mutualism".

    `namespace` is the notebook's `globals()`. The shared parameters are read from it and checked,
    and the manifest records the values of the others.

    In a paper's notebook, the parameter `variant` is read too. `report.variant` then holds the
    user's functions and values, and is otherwise empty, so write `Params(..., **report.variant)`.

    `reading` names the reading of the paper's Methods under which its findings are counted.
    """

    def __init__(self, name: str, namespace: Mapping[str, Any], reading: str | None = None) -> None:
        self._name, self._reading = name, reading
        self._settings = shared = settings.Settings.read(namespace)
        self.scale, self.seed = shared.scale, shared.seed
        self.sweep_options = {n: x for n, x in shared if n not in ("scale", "out", "pdf")}
        self._provenance = settings.provenance(namespace)
        self._figures: dict[str, dict[str, Any]] = {}
        self._files: dict[str, bytes] = {}
        self._claims: dict[str, dict[str, Any]] = {}
        self._other_readings: dict[tuple[str, str], dict[str, Any]] = {}
        self._samples: list[dict[str, Any]] = []
        self._left_out: list[str] = []
        self._sweeps: dict[str, tuple[str, Counter[str]]] = {}
        self._given = settings.read_variant(namespace.get("variant"), name)
        self._take(self._given)
        use_style()
        announce_compilation()
        listeners["report"] = self._note_sweep

    def _take(self, variant: settings.Variant) -> None:
        """Follow a variant, or the unchanged model, in a folder that does not hold the other."""
        self.variant, self._label = variant
        self._variant_name = self._label and f"the variant {tables.as_code(self._label['name'])}"
        out = Path(self._settings.out).expanduser()
        if self.variant and (reason := output.Output(out, self._name).mixture(True)):
            out /= "variant"
            warnings.warn(f"{reason}, so the variant's go to {out}", stacklevel=3)
        self._output = output.Output(out, self._name)
        if reason := self._output.mixture(bool(self.variant)):
            raise ValueError(f"{reason}: set `out` to another folder")
        self._output.check_writable()

    def follow(self, *cases: Any, **typed: Any) -> dict[str, Any]:
        """Make the functions typed in a notebook its variant, unless they are the paper's own.

        `typed` holds any of `equations`, `movement` and `parameters`. A function is the paper's if
        it does the same arithmetic in each of the `cases`, which are `Params`: by default the
        paper's. The parameter `variant` comes first, if it was given. This shows a sentence that
        says which equations run, and returns `report.variant`.
        """
        paper, variant = settings.paper_of(self._name), self._given
        if not variant.fields:
            for case in cases or [paper.Params()]:
                ours = paper.model(case.replace(**dict.fromkeys(OVERRIDES)))
                theirs = paper.model(case.replace(**dict.fromkeys(OVERRIDES) | typed))
                if not same_arithmetic(ours, theirs) or typed.get("parameters"):
                    variant = settings.read_variant(typed, self._name, "typed in this notebook")
        if variant.label != self._label:
            self._sweeps.clear()
        self._take(variant)
        if not variant.fields:
            display(Markdown("These are the paper's equations."))
        elif variant is self._given:
            display(Markdown(f"The cells below follow {self._variant_name}, and not this one."))
        else:
            display(Markdown("**These are not the paper's equations**, so below is a variant."))
        return self.variant

    def leave_out(self, what: str, why: str) -> None:
        """Say that a figure or a claim cannot come from the variant, in place of making it."""
        self._left_out.append(sentence := f"{what} is left out, because {why.rstrip('.')}.")
        display(Markdown(f"*{sentence}*"))

    def _note_sweep(self, work: Work, result: xr.Dataset) -> None:
        self._sweeps[repr(result.attrs)] = _statuses(result)
        if self.scale == "paper" and not self.variant:
            self._samples += replay.samples(work, result, self._settings.store)

    def pick(self, *, quick: Choice, paper: Choice) -> Choice:
        """The value for this run's scale."""
        return quick if self.scale == "quick" else paper

    def size(self, name: str, value: Any, *, quick: int, paper: int) -> int:
        """A count that the user gave, checked, or the scale's own if they left it as None."""
        return settings.check_count(name, value) or self.pick(quick=quick, paper=paper)

    def figure(
        self,
        figure: Figure,
        name: str,
        numbers: pd.DataFrame,
        *,
        title: str,
        caption: str,
        tolerance: float | None = None,
    ) -> None:
        """Show a figure, and save it beside a CSV of its numbers.

        `tolerance` replaces the drift that `metaweb check` allows, for numbers that are chaotic.
        """
        png = render(figure, "png", dpi=_DPI, bbox_inches="tight")
        files, pdf = {f"{name}.png": png, f"{name}.csv": _csv(numbers)}, f"{name}.pdf"
        # An earlier PDF must not pass for this run's.
        if self._settings.pdf or (self._output.folder / pdf).exists():
            files[pdf] = render(figure, "pdf", dpi=_DPI, bbox_inches="tight")
        plt.close(figure)
        self._output.save_figure(name, files)
        self._files |= files
        if self.variant:
            caption += f" Drawn from {self._variant_name}, and not from the paper's model."
        self._figures[name] = dict(name=name, title=title, caption=caption, tolerance=tolerance)
        display(Image(preview(png), width=round(90 * figure.get_figwidth()), alt=title))
        display(Markdown(f"**{title.rstrip('.')}.** {caption}"))

    def claim(
        self,
        claim: str,
        found: Estimate,
        *,
        measured: str = "",
        finding: findings.Finding | None = None,
        kind: str = "paper",
        runs: Iterable[xr.Dataset] | xr.Dataset | None = None,
        reading: str | None = None,
        **claimed: float,
    ) -> None:
        """Judge a claim, whose range is any of `above`, `below`, `at_least` and `at_most`.

        `finding` is the paper's result that the claim tests. A claim that tests none has the
        `kind` "background", for earlier work that the paper cites, or "ours".

        The verdict names any failures among `runs`, the sweeps or single runs behind it. By default
        these are all the notebook's sweeps so far.

        With a `reading` other than the notebook's, this judges a claim of the same wording again.
        That verdict is shown by `finish`, and counts only in `findings_by_reading.csv`.
        """
        findings.check_role(finding, kind)
        if reading and not self._reading:
            raise ValueError("name the notebook's own reading first: Report(..., reading=...)")
        needs = " and ".join(f"{word.replace('_', ' ')} {x:g}" for word, x in claimed.items())
        row: dict[str, Any] = {
            "paper": self._name.split("/")[0],
            "claim": claim,
            "verdict": verdict(found, **claimed),
            **{key: _rounded(getattr(found, key)) for key in ("estimate", "low", "high")},
            "replicates": int(found.replicates),
            "scale": self.scale,
            "measured": measured,
            "needs": needs,
            "kind": kind,
            **(finding or findings.Finding("", ""))._asdict(),
        }
        if self.variant:
            row["verdict"] = findings.WHETHER_IT_HOLDS.get(row["verdict"], row["verdict"])
        runs = [runs] if isinstance(runs, xr.Dataset) else runs
        totals: dict[str, Counter[str]] = {}
        for measure, statuses in self._sweeps.values() if runs is None else map(_statuses, runs):
            totals.setdefault(measure, Counter()).update(statuses)
        if failed := "; ".join(filter(None, map(failures, totals, totals.values()))):
            row["failed_runs"] = failed
        if reading and reading != self._reading:
            self._other_readings[reading, claim] = row | {"reading": reading}
            return
        self._claims[claim] = row
        evidence = f"{measured.rstrip('.') or 'Estimate'}: {tables.interval_text(row)}"
        if found.replicates > 1:
            evidence += f", n = {found.replicates}"
        lines = [f"**{findings.outcome(row).capitalize()}.** {claim}"]
        lines.append(f"{evidence[0].upper()}{evidence[1:]}. The claim needs a value {needs}.")
        if failed:
            lines.append(f"**This rests on the runs that are left:** {failed}.")
        display(Markdown("> " + "\n>\n> ".join(lines)))

    def finish(self) -> None:
        """Write the verdicts and the manifest, and show the verdicts."""
        claims, others = list(self._claims.values()), list(self._other_readings.values())
        for row in others:
            if not row["finding"] or row["claim"] not in self._claims:
                raise ValueError(
                    f"{row['claim']!r} has a verdict under {row['reading']!r}, so it needs a "
                    f"finding, and a verdict under {self._reading!r} too"
                )
        manifest = dict(notebook=self._name, scale=self.scale, seed=self.seed, **self._provenance)
        named = {name.removesuffix("_version"): number for name, number in versions().items()}
        manifest["versions"] = {"metaweb": named.pop("version"), **named}
        manifest.update(figures=list(self._figures.values()), claims=claims, samples=self._samples)
        optional: dict[str, Any] = {"variant": self._label, "other_readings": others}
        optional |= {"reading": self._reading, "left_out": list(dict.fromkeys(self._left_out))}
        manifest |= {key: value for key, value in optional.items() if value}
        output.publish(out := self._output.out, manifest, self._files)
        for other, theirs in output.manifests_in(out).items():
            same_paper = other.split("/")[0] == self._name.split("/")[0]
            label = theirs.get("variant")
            if label != self._label and (same_paper or not label or not self._label):
                message = f"{out} also holds results of other equations, from {other}"
                warnings.warn(f"{message}: run that again before you compare them", stacklevel=2)
        if claims:
            whose = f", for {self._variant_name}" if self.variant else ""
            table = tables.evidence(claims)
            display(Markdown(f"Verdicts at {self.scale} scale{whose}:\n\n{table}"))
        if others:
            table = tables.readings_table(findings.under_each_reading([manifest]))
            display(Markdown(f"**Under other readings**\n\n{table}"))
            display(Markdown(tables.folded("The numbers", tables.claims_table(others))))


def _statuses(result: xr.Dataset) -> tuple[str, Counter[str]]:
    """The name of the measure, and how many of its runs had each status."""
    statuses = result["status"].values
    computed = statuses[result["computed"].values] if "computed" in result else statuses
    return result.attrs.get("measure", "simulate"), Counter(computed.ravel().tolist())


def _rounded(value: float) -> float | None:
    return None if math.isnan(value) else float(f"{value:.6g}")


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a text cell as a formula."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + value if risky else value


def _csv(numbers: pd.DataFrame) -> bytes:
    labelled = any(numbers.index.names) or not pd.api.types.is_integer_dtype(numbers.index)
    table = numbers.reset_index() if labelled else numbers
    table = table.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_as_text))
    table = table.rename(columns=_as_text)
    return table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode()


def _as_code(value: Any) -> str:
    return tables.as_code(getattr(value, "__name__", " ".join(repr(value).split()))[:40])


def parameter_table(params: BaseParams) -> Markdown:
    """Each field with its symbol, value, source and meaning. A changed value is marked as such."""
    rows = []
    for name, field in type(params).model_fields.items():
        if name in OVERRIDES and name not in getattr(params, "variant", OVERRIDES):
            continue
        about = params.about(name)
        value, default = getattr(params, name), field.get_default(call_default_factory=True)
        source: str = about.source
        if np.any(value != default):
            how = "set here" if name in params.model_fields_set else "follows from your input"
            had_value = default is not None and name not in OVERRIDES
            source = f"{how} ({source}: {_as_code(default)})" if had_value else how
        rows.append([f"`{name}`", about.symbol, _as_code(value), source, about.help])
    return Markdown(tables.markdown_table(["Field", "Symbol", "Value", "Source", "Meaning"], rows))
