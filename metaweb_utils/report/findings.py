"""What a paper says it has shown, and the one rule that turns claims into a finding's status."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from metaweb_utils.params import unknown_name

KINDS = ("paper", "background", "ours")
STATUSES = ("reproduced", "holds", "in part", "not reproduced", "does not hold", "inconclusive")
WHETHER_IT_HOLDS = {"reproduced": "holds", "not reproduced": "does not hold"}
_PLURAL = {"holds": "hold", "does not hold": "do not hold"}


class Finding(NamedTuple):
    """A result of a paper, in the words that a reader would cite it by, and its place there."""

    finding: str
    where: str


def check_role(finding: Finding | None, kind: str) -> None:
    """Refuse a claim whose finding and kind do not go together."""
    if kind not in KINDS:
        raise ValueError(unknown_name("kind of claim", kind, KINDS))
    if finding is None:
        return
    if not isinstance(finding, Finding) or not all(isinstance(x, str) and x for x in finding):
        raise ValueError(f"finding must be like Finding('Space helps', 'Fig. 2'), not {finding!r}")
    if kind != "paper":
        raise ValueError(f"a claim of the kind {kind!r} reproduces nothing, so it has no finding")


def kind_of(claim: Mapping[str, Any]) -> str:
    """A claim's kind. Manifests from version 0.1 give none, and count each as the paper's."""
    return claim.get("kind") or "paper"


def outcome(claim: Mapping[str, Any]) -> str:
    """A verdict in words. Only a paper's own claims can be said to be reproduced."""
    verdict: str = claim["verdict"]
    return verdict if kind_of(claim) == "paper" else WHETHER_IT_HOLDS.get(verdict, verdict)


def status(verdicts: Collection[str]) -> str:
    """A finding is reproduced if all its claims are, and in part if only some are.

    A variant reproduces nothing, so its verdicts, and its findings, say whether they hold.
    """
    for word in ("reproduced", "holds"):
        if word in verdicts:
            return word if set(verdicts) == {word} else "in part"
    return next((x for x in ("not reproduced", "does not hold") if x in verdicts), "inconclusive")


def judge(claims: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A row for each finding that these claims test, with its `status` and its `claims`."""
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for claim in claims:
        if claim.get("finding"):
            groups.setdefault((claim["paper"], claim["finding"]), []).append(claim)
    rows = []
    for (paper, finding), tests in groups.items():
        failures = dict.fromkeys(c["failed_runs"] for c in tests if c.get("failed_runs"))
        row = {"paper": paper, "finding": finding, "where": tests[-1]["where"], "claims": tests}
        verdicts = [claim["verdict"] for claim in tests]
        rows.append(row | {"status": status(verdicts), "failed_runs": "; ".join(failures)})
    return rows


def under_each_reading(manifests: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The findings of one paper's notebooks, judged under the stated `reading` and then the others.

    A claim that was not judged again keeps its verdict. If none was, its finding has no row.
    """
    stated = [claim for manifest in manifests for claim in manifest["claims"]]
    others: dict[str, dict[str, Mapping[str, Any]]] = {}
    for claim in (claim for manifest in manifests for claim in manifest.get("other_readings", ())):
        others.setdefault(claim["reading"], {})[claim["claim"]] = claim
    name = next((manifest["reading"] for manifest in manifests if "reading" in manifest), None)
    rows = [finding | {"reading": name} for finding in judge(stated) if name]
    for name, again in others.items():
        judged = judge(again.get(claim["claim"], claim) for claim in stated)
        rows += [f | {"reading": name} for f in judged if any("reading" in c for c in f["claims"])]
    return rows


def tally(findings: Iterable[Mapping[str, Any]]) -> str:
    """Such as "8 findings: 6 reproduced, 2 in part"."""
    found = [finding["status"] for finding in findings]
    counts = (f"{n} {_PLURAL.get(x, x) if n > 1 else x}" for x in STATUSES if (n := found.count(x)))
    return f"{len(found)} finding{'s' * (len(found) != 1)}: {', '.join(counts)}"
