"""Computes a few runs again, to see whether they still come out the same.

A store does so in its *spot check*, since no fingerprint can see all that a measure depends on. A
manifest keeps *samples* of each sweep, which `metaweb check` replays on later code.

Processors round differently, and a chaotic run magnifies that without limit, so it says nothing
about the code. It is known by moving also when its parameters change in their last digits.
"""

import importlib
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from metaweb_utils.sweep.fingerprint import checksum
from metaweb_utils.sweep.grid import Sweepable, value_of
from metaweb_utils.sweep.results import Part
from metaweb_utils.sweep.seeds import replicate_rng
from metaweb_utils.sweep.work import Runner, Work

_SAMPLES = 3  # of each sweep
_MOST_CHECKED, _SPARE = 4, 4  # runs; the spare ones are tried while all so far were chaotic
_SAME_PROCESSOR, _OTHER_PROCESSOR = 1e-12, 1e-5  # the relative differences allowed

Run = dict[str, tuple[Any, np.ndarray]]  # each result of one run, after its dimensions and labels


def spot_check(
    work: Work, run: Runner, jobs: np.ndarray, copies: Callable[[int], Iterable[Any]]
) -> str | None:
    """How one of the stored `jobs` is out of date: "" if none is, and None if there is no telling.

    `copies(job)` gives the parts of each stored copy, and whether this processor computed it.
    """
    first = min(_MOST_CHECKED, math.ceil(len(jobs) / 3))
    # The last job, the first, and others in between, at different grid points if there are any.
    spread = jobs[[-1, 0, *_scattered(len(jobs), 8 * (first + _SPARE) - 1)]]
    apart = spread[np.sort(np.unique(spread % work.grid.size, return_index=True)[1])]
    chosen = list(dict.fromkeys(apart.tolist() + spread.tolist()))[: first + _SPARE]
    for group in [chosen[:first], *([job] for job in chosen[first:])]:
        verdicts = [
            _judge(work, run, job, now, _run_in(parts, job), same_processor)
            for job, now in _compute(work, run, group).items()
            for parts, same_processor in copies(job)
        ]
        if known := [verdict for verdict in verdicts if verdict is not None]:
            return next(filter(None, known), "")
    return None


def _judge(work: Work, run: Runner, job: int, now: Run, before: Run, here: bool) -> str | None:
    """The same for one copy of one job. If it was stored `here`, even chaos is no excuse."""
    if not (changed := _differing(now, before, _SAME_PROCESSOR if here else _OTHER_PROCESSOR)):
        return ""
    replicate, point = divmod(job, work.grid.size)

    def moved(params: Sweepable, tolerance: float = _OTHER_PROCESSOR) -> set[str]:
        alone = Work(work.measure, params, None, replicate + 1, work.seed)
        return _differing(now, _compute(alone, run, [replicate])[replicate], tolerance)

    fickle = moved(work.grid[point], 0)  # such as the time that a run took
    if changed <= fickle:
        return "" if now.keys() - fickle - {"status"} else None
    # Both ways, because int(duration) or `rate >= 1` jumps on one side without any chaos.
    sides = (_nudged(work.grid[point], sign) for sign in (-1, 1))
    if not here and all(any(moved(params) - fickle for params in side) for side in sides):
        return None
    name = min(changed - fickle)
    change = f"was {_shown(before, name)} and is now {_shown(now, name)}"
    return f"at {work.grid.describe(job)}, {name} {change}"


def _compute(work: Work, run: Runner, jobs: list[int]) -> dict[int, Run]:
    parts: list[Part] = []
    run(work, np.sort(jobs), parts.extend)
    return {job: _run_in(parts, job) for job in sorted(jobs)}


def _run_in(parts: list[Part], job: int) -> Run:
    given = (part for part in parts if len(part.values) and job in part.jobs)
    return {part.name: ((part.dims, part.labels), part.values[part.jobs == job]) for part in given}


def _differing(first: Run, second: Run, tolerance: float) -> set[str]:
    def alike(name: str) -> bool:
        (labels, values), (other_labels, others) = first[name], second[name]
        if labels == other_labels and values.dtype.kind in "fc" and others.dtype.kind in "fc":
            return bool(np.allclose(values, others, rtol=tolerance, atol=0, equal_nan=True))
        return labels == other_labels and np.array_equal(values, others)

    return {*first, *second} - {name for name in first.keys() & second.keys() if alike(name)}


def _shown(run: Run, name: str) -> str:
    text = repr(run[name][1].tolist()[0]) if name in run else "undefined"
    return text if len(text) <= 60 else text[:57] + "..."


def _scattered(size: int, count: int) -> list[int]:
    """Places below `size`, in golden-ratio steps. Even ones would keep to one row of a grid."""
    return [int(step * 0.6180339887 % 1 * size) for step in range(1, count + 1)]


def _nudged(params: Any, sign: int) -> Iterator[Any]:
    """Copies whose real numbers fall, or rise, in their last digits, where that is allowed."""
    for factor in (1 + sign * 1e-13, 1 + sign * 1e-12):
        nudged = params
        for name in params.field_names():
            value = value_of(nudged, name)
            with suppress(ValueError):  # it sat on a bound, or another field fixes it
                if isinstance(value, tuple) and value and all(isinstance(x, float) for x in value):
                    nudged = nudged.replace(**{name: tuple(item * factor for item in value)})
                elif isinstance(value, float | np.ndarray) and np.result_type(value) == "float64":
                    nudged = nudged.replace(**{name: value * factor})
        yield nudged


def samples(work: Work, result: Any, store: str | None) -> list[dict[str, Any]]:
    """Repeatable runs from all over a sweep's Dataset. Code outside the package gives none."""
    things = {"measure": work.measure, "model": type(work.grid.params)}
    ours = all(_find(_address(thing)) is thing for thing in things.values())
    if not ours or any(getattr(params, "variant", None) for params in work.grid):
        return []
    status = result["status"]
    scalars = {str(name): x.values for name, x in result.items() if x.dims == status.dims}

    def sample(index: int) -> dict[str, Any]:
        point, replicate = divmod(index, work.grid.replicates)
        return {key: _address(thing) for key, thing in things.items()} | {
            "params": _given(work.grid[point]),
            "seed": work.seed,
            "replicate": replicate,
            "results": {name: _plain(values.flat[index]) for name, values in scalars.items()},
        }

    tried = map(sample, _scattered(status.size, min(3 * _SAMPLES, status.size)))
    return list(islice((x for x in tried if _remembered(x, store)), _SAMPLES))


def _remembered(sample: Mapping[str, Any], store: str | None) -> bool:
    """`is_repeatable`, kept in the store so that redrawing a figure need not find it again."""
    if store is None:
        return is_repeatable(sample)
    name = Path(store).expanduser() / "samples" / checksum(json.dumps(sample).encode())
    yes, no = name.with_suffix(".repeatable"), name.with_suffix(".chaotic")
    if yes.exists() or no.exists():
        return yes.exists()
    answer = is_repeatable(sample)
    with suppress(OSError):  # a read-only store
        name.parent.mkdir(exist_ok=True)
        (yes if answer else no).touch()
    return answer


def is_repeatable(sample: Mapping[str, Any]) -> bool:
    """Whether a sample survives a change in the last digits of its parameters."""
    nudged, before = _nudged(_find(sample["model"])(**sample["params"]), -1), sample["results"]
    reruns = (rerun({**sample, "params": _given(params)}) for params in nudged)
    return all(name in x and _close(x[name], before[name]) for x in reruns for name in before)


def _close(now: Any, before: Any) -> bool:
    real = isinstance(now, float) and isinstance(before, float)
    return abs(now - before) <= 1e-5 * max(0.1, abs(before)) if real else now == before


def rerun(sample: Mapping[str, Any]) -> dict[str, Any]:
    """What today's code gives for a sample."""
    measure, model = _find(sample["measure"]), _find(sample["model"])
    if measure is None or model is None:
        raise ValueError(f"{sample['measure']} no longer exists")
    rng = replicate_rng(sample["seed"], sample["replicate"])
    results = {"status": "ok"} | measure(model(**sample["params"]), rng)
    names = sample["results"] if results["status"] == "ok" else ["status"]
    return {name: _plain(results.get(name)) for name in names}


def _address(thing: Any) -> str:
    """Such as `metaweb_utils.adaptive_hybrid:persistence`, whichever file of the paper holds it."""
    paper = ".".join(str(getattr(thing, "__module__", "")).split(".")[:2])
    return f"{paper}:{getattr(thing, '__qualname__', '')}"


def _find(address: str) -> Any:
    """What a paper offers under a name. Older manifests also name a file, which is ignored."""
    found = re.fullmatch(r"(metaweb_utils\.\w+)[\w.]*:(\w+)", address)
    return found and getattr(importlib.import_module(found[1]), found[2], None)


def _plain(value: Any) -> Any:
    value = np.asarray(value).item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _given(params: Any) -> dict[str, Any]:
    return params.model_dump(mode="json", exclude_unset=True)
