"""Writes an output folder's README.md: each paper's findings, figures and evidence."""

import os
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import quote

from metaweb_utils.report import findings, output, tables
from metaweb_utils.runner.catalogue import Notebook

_HEADLINE = "figure_1"  # a section with no such figure opens with its first
_HEAD = """# Figures and verdicts

Written by `metaweb gallery`. We have seen none of the papers' own figures: ours follow their
captions and stated findings.

A *finding* is something that a paper says it has shown, and a *claim* is one computed test of it.
A finding is **reproduced** if the 95% interval of each of its claims lies in the range that the
claim needs, and reproduced **in part** if only some do. If none does, it is **not reproduced**, or
**inconclusive** if every interval crosses the edge of its range. Our own results reproduce nothing,
so we only say whether they hold. Every claim is in [claims.csv](claims.csv).

A *reading* is one way to fill in what a paper's Methods leave open. We count each paper's findings
under one reading, and show where another would change them."""


def _picture(notebook: Notebook, scale: str, figure: dict[str, Any], out: Path) -> str:
    try:
        link = quote(Path(os.path.relpath(notebook.path, out.resolve())).as_posix())
    except ValueError:  # on Windows, no relative path leads to another drive
        link = notebook.path.absolute().as_uri()
    file, title = f"{notebook.paper}/{figure['name']}", figure["title"].rstrip(".")
    source = f"[Numbers]({file}.csv) · [{notebook.name}]({link})"
    text = f"![{title}]({file}.png)\n\n**{title}.** {figure['caption']} {source}, {scale} scale"
    if figure["name"] in output.Output(out, notebook.name).unfinished_figures():
        text += f"\n\n**Warning.** {output.UNFINISHED}"
    return text


def _verdicts(manifests: list[dict[str, Any]], on_reading: list[str]) -> Iterator[str]:
    """One table of the findings, with a column for each reading if there are several."""
    claims = [claim for manifest in manifests for claim in manifest["claims"]]
    if not (judged := findings.judge(claims)):
        return
    scales = " and ".join(sorted({claim["scale"] for claim in claims}))
    under = next((f' under the reading "{m["reading"]}"' for m in manifests if "reading" in m), "")
    yield f"At {scales} scale{under}, we judge {findings.tally(judged)}."
    yield from on_reading
    if any("other_readings" in manifest for manifest in manifests):
        rows = findings.under_each_reading(manifests)
        yield tables.readings_table(f | {"finding": f"{f['finding']} ({f['where']})"} for f in rows)
        judged = [f for f in judged if f["failed_runs"]]  # that table has no room to say so
    if judged:
        yield tables.findings_table(judged)


def _section(manifests: dict[Notebook, dict[str, Any]], out: Path) -> Iterator[str]:
    first, results = next(iter(manifests)), list(manifests.values())
    readme, paragraphs = first.path.with_name("README.md"), []
    if names := {m["variant"]["name"] for m in results if "variant" in m}:
        listed = " and ".join(map(tables.as_code, sorted(names)))
        note = f"These results come from the variant {listed}"
        paragraphs = [f"{note}, so we only say whether a claim holds."]
    elif first.paper != first.name and readme.exists():
        paragraphs = readme.read_text(encoding="utf-8").strip().split("\n\n")
    opening = [text for text in paragraphs if not text.startswith("#")][:1]
    figures = [(n, m["scale"], figure) for n, m in manifests.items() for figure in m["figures"]]
    figures.sort(key=lambda found: found[2]["name"] != _HEADLINE)
    headline, *pictures = (_picture(*found, out) for found in figures)
    yield from (f"## {first.paper.replace('_', ' ').capitalize()}", *opening, headline)
    yield from _verdicts(results, [text for text in paragraphs if text.startswith("**Our reading")])
    yield from (sentence for m in results for sentence in m.get("left_out", ()))
    if pictures:
        yield tables.folded(f"More figures ({len(pictures)})", "\n\n".join(pictures))
    if claims := [claim for m in results for claim in m["claims"]]:
        yield tables.folded("The evidence, claim by claim", tables.evidence(claims))
    if others := [claim for m in results for claim in m.get("other_readings", ())]:
        yield tables.folded("The evidence under other readings", tables.claims_table(others))


def write_gallery(notebooks: Sequence[Notebook], out: Path) -> Path:
    """Describe whatever these notebooks have left in `out`."""
    papers: list[str] = []
    our_own: list[str] = []  # these have no findings, and come last
    for _, group in groupby(notebooks, lambda notebook: notebook.paper):
        manifests = {n: m for n in group if (m := output.read_manifest(out, n.name))}
        if any(manifest["figures"] for manifest in manifests.values()):
            judged = any(findings.judge(manifest["claims"]) for manifest in manifests.values())
            (papers if judged else our_own).extend(_section(manifests, out))
    if not papers + our_own:
        raise ValueError(f"{out} holds no results: run `metaweb run --out {out}` first")
    page = out / "README.md"
    if page.exists() and not page.read_text(encoding="utf-8").startswith(_HEAD.split("\n")[0]):
        raise ValueError(f"{page} is not a gallery: move it away first")
    output.write_together({page: "\n\n".join([_HEAD, *papers, *our_own]).encode() + b"\n"})
    return page
