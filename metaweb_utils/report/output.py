"""The layout of an output folder, and writes to it that are never seen half done.

DIR/findings.csv              each finding of each paper, and its status
DIR/claims.csv                every verdict
DIR/<paper>/findings_by_reading.csv   each finding's status under each reading of the paper
DIR/<paper>/<figure>.png      with <figure>.csv, and <figure>.pdf on request
DIR/<paper>/<notebook>.json   the notebook's manifest: its figures, claims and sampled runs
DIR/<paper>/<figure>.unfinished   there while the figure is newer than its manifest
"""

import csv
import io
import json
import os
import time
import uuid
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, SoftFileLock, Timeout

from metaweb_utils.report import findings

_FIRST_COLUMNS = ["paper", "claim", "verdict", "estimate", "low", "high", "replicates", "scale"]
CLAIM_COLUMNS = [*_FIRST_COLUMNS, "finding", "kind"]
FINDING_COLUMNS = ["paper", "finding", "where", "status"]
READING_COLUMNS = ["finding", "reading", "status"]
UNFINISHED = (
    "A later run redrew this figure and did not finish, so the caption and the verdicts may not "
    "match it. Run the notebook again."
)
_PATIENCE_SECONDS = 60.0  # with a file that is open, or with a lock that may have been abandoned
_HELD_OPEN = "another program, such as Excel, may have it open"


def write_together(contents: dict[Path, bytes]) -> None:
    """Replace some files, but only once all the new ones are on disk."""
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex}") for path in contents}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(contents[path])
        # A CSV is the likeliest to be held open, and if it is, nothing has been replaced yet.
        for path in sorted(drafts, key=lambda path: path.suffix != ".csv"):
            if not _replace(drafts[path], path):
                left = {draft: p for p, draft in drafts.items() if draft.exists()}
                kept = (d.replace(p.with_suffix(f".new{p.suffix}")).name for d, p in left.items())
                where = f"The new results are in {' and '.join(kept)}"
                raise PermissionError(f"cannot replace {path}: {_HELD_OPEN}. {where}")
    finally:
        for draft in filter(Path.exists, drafts.values()):
            draft.unlink()


def _replace(draft: Path, path: Path) -> bool:
    """Windows will not replace a file that is open, so give the user time to close it."""
    for tenths in range(round(10 * _PATIENCE_SECONDS) + 1):
        with suppress(PermissionError):
            os.replace(draft, path)
            return True
        if tenths == 10:  # a virus scanner lets go sooner
            warnings.warn(f"waiting for {path}: {_HELD_OPEN}", RuntimeWarning, stacklevel=3)
        time.sleep(0.1)
    return False


def locked(path: Path, refusal: str = "") -> AbstractContextManager[object]:
    """Hold a lock. If another process has it, wait, or raise a ValueError with this `refusal`."""
    try:
        return FileLock(path, fallback_to_soft=False).acquire(0 if refusal else -1)
    except Timeout:
        raise ValueError(refusal) from None
    except PermissionError:  # another user may be holding it
        raise
    except OSError:  # some clusters have no flock, and each says so in its own way
        lock = SoftFileLock(path.with_suffix(".held"))  # which may outlive its holder
    with suppress(Timeout):
        return lock.acquire(0 if refusal else _PATIENCE_SECONDS)
    if refusal:
        raise ValueError(f"{refusal} If that run was killed, delete {lock.lock_file}")
    lock.break_lock()  # a lock that we wait for is only ever held for a moment
    return lock.acquire()


class Output:
    """The part of the folder `out` that belongs to a notebook, named `[<paper>/]<name>`."""

    def __init__(self, out: Path, notebook: str) -> None:
        self.out, self.notebook, self.folder = out, notebook, out / notebook.split("/")[0]
        self.manifest_path = self.folder / f"{notebook.split('/')[-1]}.json"

    def check_writable(self) -> None:
        """Refuse a folder before the work starts, rather than when its results are due."""
        nearest = next(filter(Path.exists, [self.folder, *self.folder.absolute().parents]))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"cannot write to {self.out}: {nearest} is not a writable folder")
        tables = [self.folder / f"{name}.csv" for name in ("findings_by_reading", *self.figures())]
        for path in (self.out / "claims.csv", self.out / "findings.csv", *tables):
            try:
                if os.access(path, os.W_OK):
                    path.open("r+b").close()
            except PermissionError:
                raise ValueError(f"cannot write to {path}: {_HELD_OPEN}; close it first") from None
        read_claims(self.out)
        read_findings(self.out)

    def mixture(self, of_variant: bool) -> str:
        """Why its results cannot go here: a folder holds variants, or unchanged models."""
        for other, manifest in manifests_in(self.out).items():
            variant = manifest.get("variant")
            if of_variant and not variant:
                return f"{self.out} holds results of the unchanged model, from {other}"
            if variant and not of_variant and other != self.notebook:
                return f"{self.out} holds results of the variant {variant['name']}, from {other}"
        return ""

    def figures(self) -> list[str]:
        """The names of those in its manifest."""
        manifest = read_manifest(self.out, self.notebook) or {}
        return [figure["name"] for figure in manifest.get("figures", ())]

    def unfinished_figures(self) -> list[str]:
        """Those that have been redrawn since the manifest was written."""
        return [name for name in self.figures() if (self.folder / f"{name}.unfinished").exists()]

    def save_figure(self, name: str, files: Mapping[str, bytes]) -> None:
        """Write a figure's files. If they no longer fit the manifest, say so beside them."""
        if name in self.figures() and any(p.suffix != ".pdf" for p in self.changed(files)):
            (self.folder / f"{name}.unfinished").write_text(UNFINISHED + "\n", encoding="utf-8")
        write_together({self.folder / file: data for file, data in files.items()})

    def changed(self, files: Mapping[str, bytes]) -> dict[Path, bytes]:
        paths = {self.folder / name: data for name, data in files.items()}
        return {p: data for p, data in paths.items() if not p.exists() or p.read_bytes() != data}


def manifest_bytes(manifest: dict[str, Any]) -> bytes:
    """A manifest as it is stored."""
    text = json.dumps({"format": 1} | manifest, indent=1, ensure_ascii=False)
    return text.encode(errors="backslashreplace") + b"\n"


def read_manifest(out: Path, notebook: str) -> dict[str, Any] | None:
    """What a notebook's last complete run wrote here, if there was one."""
    if not (path := Output(out, notebook).manifest_path).exists():
        return None
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}): delete it and run the notebook") from None


def manifests_in(out: Path) -> dict[str, dict[str, Any]]:
    """The manifest of each notebook that has results here."""
    found = {}
    for path in sorted(out.glob("*/*.json")):
        with suppress(ValueError, KeyError, TypeError):  # a file of the user's
            manifest = json.loads(path.read_bytes())
            if manifest["figures"] or manifest["claims"]:
                found[manifest["notebook"]] = manifest
    return found


def read_claims(out: Path) -> list[dict[str, Any]]:
    """The rows of claims.csv, which a spreadsheet may have saved since."""
    rows = _read_rows(out / "claims.csv", CLAIM_COLUMNS, _FIRST_COLUMNS)
    return [{"finding": ""} | row | {"kind": findings.kind_of(row)} for row in rows]


def read_findings(out: Path) -> list[dict[str, Any]]:
    """The rows of findings.csv."""
    return _read_rows(out / "findings.csv", FINDING_COLUMNS)


def _read_rows(path: Path, columns: list[str], *older: list[str]) -> list[dict[str, Any]]:
    if not path.exists():
        return []
    with suppress(UnicodeDecodeError):
        table = csv.DictReader(io.StringIO(path.read_text(encoding="utf-8-sig")))
        if table.fieldnames in (None, columns, [*columns, "failed_runs"], *older):
            return [row for row in table if row[columns[0]] or row[columns[1]]]
    raise ValueError(f"{path} is not UTF-8 with the columns {','.join(columns)}: move it away")


def _table_bytes(rows: list[dict[str, Any]], columns: list[str]) -> bytes:
    table = io.StringIO()
    if any(row.get("failed_runs") for row in rows):
        columns = [*columns, "failed_runs"]
    writer = csv.DictWriter(table, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(sorted(rows, key=lambda row: row["paper"]))
    return table.getvalue().encode()


def _tables(out: Path, manifest: dict[str, Any], earlier: list[Any]) -> dict[Path, bytes]:
    """The folder's CSVs, with the manifest's claims in the place of the `earlier` ones."""
    ours = {(row["paper"], row["claim"]) for row in earlier + manifest["claims"]}
    old = read_claims(out)
    rows = [row for row in old if (row["paper"], row["claim"]) not in ours]
    place = next((i for i, row in enumerate(old) if row not in rows), len(old))
    rows[place:place] = manifest["claims"]
    # The claims of one finding may come from several notebooks.
    known = read_findings(out) + manifest["claims"]
    places = {(row["paper"], row.get("finding")): row.get("where") for row in known}
    judged = findings.judge(r | {"where": places.get((r["paper"], r.get("finding")))} for r in rows)
    files = {out / "claims.csv": _table_bytes(rows, CLAIM_COLUMNS)}
    files[out / "findings.csv"] = _table_bytes(judged, FINDING_COLUMNS)
    if "reading" in manifest:
        folder = Output(out, manifest["notebook"]).folder
        every = sorted((manifests_in(out) | {manifest["notebook"]: manifest}).items())
        rows = findings.under_each_reading([m for n, m in every if Output(out, n).folder == folder])
        files[folder / "findings_by_reading.csv"] = _table_bytes(rows, READING_COLUMNS)
    return files


def publish(out: Path, manifest: dict[str, Any], drawn: Mapping[str, bytes] | None = None) -> None:
    """Write a notebook's manifest, and replace its rows of claims.csv and findings.csv.

    Figures that only its earlier run drew are removed, lest they pass for this run's. If another
    run has replaced any of the files that this one has `drawn`, they are put back.
    """
    own = Output(out, manifest["notebook"])
    with locked(out / ".claims.lock"):
        earlier = read_manifest(out, own.notebook) or {"claims": [], "figures": []}
        files = own.changed(drawn or {}) | _tables(out, manifest, earlier["claims"])
        write_together(files | {own.manifest_path: manifest_bytes(manifest)})
        before, now = ({figure["name"] for figure in m["figures"]} for m in (earlier, manifest))
        for name in before | now:
            for form in ["unfinished"] if name in now else ["png", "csv", "pdf", "unfinished"]:
                (own.folder / f"{name}.{form}").unlink(missing_ok=True)
