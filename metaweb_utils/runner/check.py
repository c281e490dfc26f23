"""Compares a quick run with the committed numbers, and replays full-scale runs."""

import io
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from metaweb_utils.report import findings, output
from metaweb_utils.sweep import replay

Json = dict[str, Any]  # a manifest, or a part of one
# A number may move by this share of the largest magnitude in its column.
TOLERANCE = 1e-3
_ROUNDING = 1e-9


def compare(notebook: str, fresh: Path, expected: Path) -> Iterator[str]:
    """Each way in which a notebook's output in `fresh` differs from that in `expected`."""
    new, old = output.read_manifest(fresh, notebook), output.read_manifest(expected, notebook)
    if new is None or old is None:
        if new is not old:
            yield f"{notebook}: has no results in {fresh if new is None else expected}"
        return
    drawn, committed = output.Output(fresh, notebook), output.Output(expected, notebook)
    yield from _unmatched(new, old, expected, drawn)
    for figure in old["figures"]:
        now, before = (own.folder / f"{figure['name']}.csv" for own in (drawn, committed))
        where = f"{drawn.folder.name}/{figure['name']}"
        if not before.exists():
            yield f"{where}: {before} is missing"
        elif now.exists():
            found = _table_drift(now, before, figure["tolerance"] or TOLERANCE)
            yield from (f"{where}: {problem}" for problem in found)
    for name, earlier in _claims(old).items():
        claim, where = _claims(new).get(name, earlier), f"{notebook}: claim {name!r}"
        if claim["verdict"] != earlier["verdict"]:
            yield f"{where}: the verdict is {claim['verdict']!r}, and was {earlier['verdict']!r}"
        elif moved := _moved(claim["estimate"], earlier["estimate"], 1):
            yield f"{where}: the estimate {moved}"


def audit(notebook: str, fresh: Path, published: Path, note: Callable = print) -> Iterator[str]:
    """Each way in which a notebook's full-scale results are incomplete, or out of date.

    `note` is told of each sampled run that differs without being drift.
    """
    quick, full = output.read_manifest(fresh, notebook), output.read_manifest(published, notebook)
    if quick is None or not (quick["figures"] or quick["claims"]):
        return
    if full is None or full["scale"] != "paper":
        yield f"{notebook}: has no full-scale results in {published}"
        return
    own = output.Output(published, notebook)
    yield from _unmatched(quick, full, published, own)
    for name in own.unfinished_figures():
        yield f"{notebook}: {name} in {published}: {output.UNFINISHED}"
    verdicts = {(r["paper"], r["claim"], r["verdict"]) for r in output.read_claims(published)}
    for claim in full["claims"]:
        if (claim["paper"], claim["claim"], claim["verdict"]) not in verdicts:
            yield f"{notebook}: {published / 'claims.csv'} lacks the verdict on {claim['claim']!r}"
    for name, earlier in _claims(full).items():
        if _role(_claims(quick).get(name, earlier)) != _role(earlier):
            yield f"{notebook}: the finding, kind or range of {name!r} has changed"
    for run in full["samples"]:
        measure = run["measure"].partition(":")[2]
        where = f"{notebook}: full-scale replicate {run['replicate']} of {measure}"
        where += f" at {run['params']!s:.200}"
        try:
            results = replay.rerun(run)
        except (ValueError, ImportError) as error:
            yield f"{where}: cannot be replayed: {error}"
            continue
        changes = {name: _moved(x, run["results"][name], 0.1) for name, x in results.items()}
        if not (drift := {name: change for name, change in changes.items() if change}):
            continue
        if "versions" not in full and (why := _changed_since_release(run, results, drift)):
            note(f"{where}: cannot be repeated draw for draw, because {why}. This is not drift.")
        # A run may prove chaotic only here, and then it says nothing about the code.
        elif replay.is_repeatable(run | {"results": results}):
            yield from (f"{where}: {name} {moved}" for name, moved in drift.items())


def accept(notebook: str, fresh: Path, expected: Path) -> None:
    """Make a notebook's fresh numbers the committed ones."""
    if (new := output.read_manifest(fresh, notebook)) is None:
        return
    source, target = output.Output(fresh, notebook), output.Output(expected, notebook)
    for name in target.figures():
        (target.folder / f"{name}.csv").unlink(missing_ok=True)
    # Without the versions, so that the file changes only when the numbers do.
    kept: Json = {key: value for key, value in new.items() if key != "versions"} | {"samples": []}
    tables = (source.folder / f"{name}.csv" for name in source.figures())
    files = {target.folder / table.name: table.read_bytes() for table in tables}
    output.write_together(files | {target.manifest_path: output.manifest_bytes(kept)})


def _changed_since_release(run: Json, results: Json, drift: dict[str, str]) -> str:
    """Why a run from before version 0.3.0 gives other results, unless they really drifted.

    Migration then had a solver of its own, which drew other windows and took other steps.
    """
    before = run["results"]
    if not run["measure"].startswith("metaweb_utils.stochastic_migration"):
        return ""
    if results.get("scheme") == before.get("scheme") == "windowed":
        return "windows of migrants are now drawn differently"
    # The phases of long cycles magnify a solver's error. A rougher run shows by about how much.
    tolerance = min(100 * run["params"].get("tolerance", 1e-6), 1e-3)
    rough = replay.rerun(run | {"params": run["params"] | {"tolerance": tolerance}})
    for name in drift:
        error = abs(_number(rough.get(name)) - _number(results[name]))
        if not abs(_number(before[name]) - _number(results[name])) <= 3 * error:
            return ""
    return f"the solver now takes other steps, and its error shows in {' and '.join(drift)}"


def _claims(manifest: Json) -> dict[str, Json]:
    others = {f"{c['claim']} ({c['reading']})": c for c in manifest.get("other_readings", ())}
    return {claim["claim"]: claim for claim in manifest["claims"]} | others


def _role(claim: Json) -> tuple[str, ...]:
    return claim.get("finding", ""), claim.get("where", ""), findings.kind_of(claim), claim["needs"]


def _unmatched(new: Json, old: Json, home_of_old: Path, drawn: output.Output) -> list[str]:
    """The files of `old` that were not drawn, and each figure or claim that one manifest lacks."""
    files = (drawn.folder / f"{f['name']}.{x}" for f in old["figures"] for x in ("png", "csv"))
    now, before = (
        {f"figure {f['name']!r}" for f in m["figures"]} | {f"claim {c!r}" for c in _claims(m)}
        for m in (new, old)
    )
    problems = [f"{path} is missing" for path in files if not path.exists()]
    problems += [f"no longer gives {item}" for item in sorted(before - now)]
    problems += [f"{item} is not in {home_of_old}" for item in sorted(now - before)]
    return [f"{drawn.notebook}: {problem}" for problem in problems]


def _table_drift(fresh: Path, expected: Path, tolerance: float) -> Iterator[str]:
    """The row that has moved most, in each column that has moved."""
    new, old = (pd.read_csv(io.BytesIO(p.read_bytes().strip() or b"-")) for p in (fresh, expected))
    if list(new) != list(old) or len(new) != len(old):
        yield f"has {len(new)} rows of {list(new)}, and had {len(old)} of {list(old)}"
        return
    for column in old:
        now, before = new[column].tolist(), old[column].tolist()
        largest = max(map(_size, before), default=0)
        moved = [_moved(x, y, largest, tolerance) for x, y in zip(now, before, strict=True)]
        if rows := [row for row in range(len(moved)) if moved[row]]:
            row = max(rows, key=lambda row: _size(_number(now[row]) - _number(before[row])))
            yield f"{column} on line {row + 2} {moved[row]} ({len(rows)} of {len(now)} rows differ)"


def _moved(now: Any, before: Any, scale: float, tolerance: float = TOLERANCE) -> str:
    """How a number or a text has changed. It may move by a share of its size, or of `scale`."""
    allowed = tolerance * max(scale, _size(before))
    gap = abs(_number(now) - _number(before))
    if now == before or (pd.isna(now) and pd.isna(before)) or gap <= allowed + _ROUNDING:
        return ""
    if math.isnan(gap):
        return f"is {now}, and was {before}"
    return (
        f"is {now:.6g}, and was {before:.6g}: a drift of {gap:.3g}, where {allowed:.3g} is allowed"
    )


def _number(value: Any) -> float:
    return value if type(value) in (int, float) else math.nan


def _size(value: Any) -> float:
    return abs(value) if math.isfinite(_number(value)) else 0
