"""Markdown tables, as the notebooks and the gallery show them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from metaweb_utils.report import findings

_APART = {
    "paper": "Claims that belong to no finding",
    "background": "Earlier work that the paper cites",
    "ours": "Our own results",
}


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table with its columns aligned on the left."""
    lines = [header, [":--"] * len(header), *rows]
    cells = ([str(cell).replace("|", r"\|").replace("\n", " ") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def interval_text(claim: Mapping[str, Any]) -> str:
    """A claim's estimate, with its 95% interval if it has one."""
    if claim["estimate"] is None:
        return "undefined"
    if None in (claim["low"], claim["high"]) or claim["low"] == claim["high"]:
        return f"{claim['estimate']:.4g}"
    return "{estimate:.3g} ({low:.3g} to {high:.3g})".format(**claim)


def _caution(judged: Mapping[str, Any]) -> str:
    return f", but {judged['failed_runs']}" if judged.get("failed_runs") else ""


def folded(summary: str, text: str) -> str:
    """Markdown that stays hidden until the reader opens it."""
    return f"<details><summary>{summary}</summary>\n\n{text}\n\n</details>"


def as_code(text: str) -> str:
    """A user's text, which Markdown must leave as it is."""
    return "`" + re.sub(r"[`\s]+", " ", text) + "`"


def claims_table(claims: Iterable[Mapping[str, Any]]) -> str:
    """Each claim with its verdict and the numbers that decided it."""
    rows = []
    for c in claims:
        wording = f"*{c['reading']}:* {c['claim']}" if "reading" in c else c["claim"]
        rows.append([wording, findings.outcome(c) + _caution(c), interval_text(c), c["needs"]])
    return markdown_table(["Claim", "Verdict", "Estimate (95% interval)", "Needs"], rows)


def findings_table(judged: Iterable[Mapping[str, Any]]) -> str:
    """Each finding with its place in the paper and its status."""
    rows = ([f["finding"], f["where"], f"**{f['status']}**{_caution(f)}"] for f in judged)
    return markdown_table(["Finding", "Where in the paper", "Status"], rows)


def readings_table(judged: Iterable[Mapping[str, Any]]) -> str:
    """Each finding's status under each reading. Where it differs from the first, it is in bold."""
    found = {(f["finding"], f["reading"]): f["status"] for f in judged}
    names, readings = (list(dict.fromkeys(column)) for column in zip(*found, strict=True))

    def cell(name: str, reading: str) -> str:
        status = found.get((name, reading), "·")
        return status if status in ("·", found.get((name, readings[0]))) else f"**{status}**"

    rows = ([name, *(cell(name, reading) for reading in readings)] for name in names)
    return markdown_table(["Finding", f"{readings[0]} (our reading)", *readings[1:]], rows) + (
        "\n\nA status in bold hangs on the reading. A dot means that we did not judge the finding "
        "again, because that reading does not bear on it."
    )


def evidence(claims: Sequence[Mapping[str, Any]]) -> str:
    """The claims under their findings, and then those that reproduce nothing."""
    groups = {
        f"{f['finding'].rstrip('.')} ({f['where']})": f["claims"] for f in findings.judge(claims)
    }
    for kind, title in _APART.items():
        groups[title] = [c for c in claims if findings.kind_of(c) == kind and not c.get("finding")]
    return "\n\n".join(f"**{k}**\n\n{claims_table(rows)}" for k, rows in groups.items() if rows)
