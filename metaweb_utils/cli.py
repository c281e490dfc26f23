"""The `metaweb` command."""

import math
import shutil
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from metaweb_utils import __version__
from metaweb_utils.params import unknown_name
from metaweb_utils.report import output
from metaweb_utils.runner import catalogue
from metaweb_utils.sweep.limits import in_units
from metaweb_utils.sweep.store import Holding, holdings

_FOLDER = click.Path(file_okay=False, path_type=Path)
_names = click.argument("names", nargs=-1, metavar="[NAME]...")
_folder = click.argument("folder", type=_FOLDER, metavar="DIR")
_out = click.option("--out", type=_FOLDER, default="build", help="Output folder.")


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Bad input is one line and an exit code, with no traceback or usage text."""
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            raise click.ClickException(error.format_message()) from None
        except (ValueError, OSError, ImportError) as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"show_default": True})
@click.version_option(__version__)
def main() -> None:
    """Rerun four papers on food webs in space.

    A NAME is a paper, one of its notebooks, or the path of a notebook file.
    """
    # If it can, nbformat's validator spends a second loading this, for formats no notebook has.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]


@main.command()
@_names
@click.option("--scale", type=click.Choice(["quick", "paper"]), default="quick")
@click.option("-p", "given", nargs=2, multiple=True, metavar="NAME VALUE", help="Set a parameter.")
@_out
@click.option("--pdf", is_flag=True, help="Also save each figure as PDF.")
@click.option("--store", type=_FOLDER, help="Keeps finished work. At paper scale: OUT/.store.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask scheduler.")
@click.option("--jobs", type=click.IntRange(1), help="Notebooks to run at a time.")
def run(
    names: Sequence[str], given: Sequence[tuple[str, str]], jobs: int | None, **settings: Any
) -> None:
    """Run notebooks: all, a paper's, or one."""
    # An option that was not typed leaves an executed copy's earlier value alone.
    source = click.get_current_context().get_parameter_source
    typed = [name for name in settings if source(name) != click.core.ParameterSource.DEFAULT]
    options = {name: settings[name] for name in ["out", *typed]}
    chosen = options | dict(given)
    plans = catalogue.plan(catalogue.select(names), options, dict(given))
    for notebook in plans:
        if kept := {n: v for n, v in notebook.kept_values.items() if n not in chosen}:
            values = ", ".join(f"{name} = {value!r}" for name, value in kept.items())
            click.echo(f"{notebook.name} is an executed copy, and keeps {values}")
    full_scale = any(values.get("scale") == "paper" for values in plans.values())
    _run(plans, Path(chosen["out"]).expanduser(), jobs or (1 if full_scale else None))


def _run(plans: catalogue.Plans, out: Path, jobs: int | None = None, afresh: bool = False) -> None:
    # If numba is switched off, this says so once, where each notebook would say it again.
    import metaweb_utils.kernels.compile  # noqa: F401
    from metaweb_utils.runner import execute  # papermill is slow to import

    def work(notebook: catalogue.Notebook) -> str:
        if afresh:
            output.Output(out, notebook.name).manifest_path.unlink(missing_ok=True)
        copy = out / "executed" / f"{notebook.name}.ipynb"
        return execute.execute(notebook, plans[notebook], copy)

    variants = catalogue.variants(plans)
    for name, variant in variants.items():
        if reason := output.Output(out, name).mixture(bool(variant.fields)):
            raise ValueError(f"{reason}: choose another --out")
    with _reserved(list(plans), out):
        # If a notebook fails, what an earlier variant gave must not pass for this one's.
        for name, earlier in output.manifests_in(out).items():
            if name in variants and variants[name].label not in (None, earlier.get("variant")):
                output.publish(out, {"notebook": name, "scale": "", "figures": [], "claims": []})
        execute.run_all(work, list(plans), jobs)
    click.echo(f"Figures and verdicts are in {out}")


def _reserved(notebooks: Sequence[catalogue.Notebook], out: Path) -> ExitStack:
    """Make sure that no other run will write where these notebooks do."""
    writers: dict[str, catalogue.Notebook] = {}
    for notebook in notebooks:
        for name in notebook.output_names:
            # Windows and macOS ignore the case of a file's name.
            if (other := writers.setdefault(name.casefold(), notebook)) != notebook:
                raise ValueError(
                    f"{other.path} and {notebook.path} would both save their results as {name!r}: "
                    "rename one, or run each with an --out of its own"
                )
            output.Output(out, name).check_writable()
    with ExitStack() as held:
        for name in sorted(writers):
            refusal = (
                f"another run of {name} is writing to {out}. Wait for it, or choose another --out."
            )
            held.enter_context(output.locked(out / "executed/.locks" / f"{name}.lock", refusal))
        return held.pop_all()


@main.command("list")
@_names
def list_notebooks(names: Sequence[str]) -> None:
    """Show notebooks and their parameters."""
    for notebook in catalogue.select(names):
        click.echo(f"{click.style(notebook.name, bold=True)}: {notebook.title}")
        for name, (default, meaning) in notebook.parameters.items():
            click.echo(f"    {f'{name} = {default!r}':<38}  {meaning}".rstrip())
        click.echo()


@main.command()
@_folder
def init(folder: Path) -> None:
    """Copy the notebooks into DIR, to edit them. Nothing is overwritten."""
    copies = {n.path: folder / f"{n.name}.ipynb" for n in catalogue.all_notebooks()}
    for example in catalogue.NOTEBOOKS.glob("[a-z]*/*.py"):  # of a variant
        copies[example] = folder / example.relative_to(catalogue.NOTEBOOKS)
    for source, copy in copies.items():
        if copy.exists() and copy.read_bytes() != source.read_bytes():
            raise ValueError(f"{copy} exists and differs from ours: choose another folder")
    for source, copy in copies.items():
        if not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
    count = len(catalogue.all_notebooks())
    click.echo(f"Copied {count} notebooks. Start with: jupyter lab {folder / 'start_here.ipynb'}")


@main.command()
@_names
def refresh(names: Sequence[str]) -> None:
    """Execute notebooks in place at their defaults, ready to commit."""
    from metaweb_utils.runner import execute

    execute.run_all(execute.refresh, catalogue.select(names))


@main.command()
@_names
@_out
@click.option("--expected", type=_FOLDER, default="tests/expected", help="Quick-scale numbers.")
@click.option("--figures", type=_FOLDER, default="figures", help="Full-scale results.")
@click.option("--no-run", is_flag=True, help="Check what a quick run has already left in OUT.")
@click.option("--accept", is_flag=True, help="Make the new quick-scale numbers the expected ones.")
def check(
    names: Sequence[str], out: Path, expected: Path, figures: Path, no_run: bool, accept: bool
) -> None:
    """Rerun notebooks at quick scale, and compare their numbers with the committed ones."""
    from metaweb_utils.runner import check

    notebooks = catalogue.select(names)
    if not accept and not expected.is_dir():
        raise ValueError(f"{expected} is missing: run this in a checkout, or give --expected")
    if out.resolve() in (expected.resolve(), figures.resolve()):
        raise ValueError(f"--out must not be {out}, which holds the numbers to compare with")
    if not no_run:
        _run(catalogue.plan(notebooks, {"out": out}, {}), out, afresh=True)
    problems: list[str] = []
    for notebook in notebooks:
        if accept:
            check.accept(notebook.name, out, expected)
        problems += check.compare(notebook.name, out, expected)
        problems += check.audit(notebook.name, out, figures, click.echo)
    if problems:
        click.echo("\n".join(problems), err=True)
        raise click.ClickException(
            f"{len(problems)} differences. If they are intended, `metaweb check --accept` takes "
            "the new quick-scale numbers, and `make paper` renews the full-scale ones."
        )
    click.echo(f"{len(notebooks)} notebooks agree with {expected} and {figures}")


@main.command()
@click.argument("folder", type=_FOLDER, default="figures", metavar="[DIR]")
def gallery(folder: Path) -> None:
    """Write DIR/README.md, which shows the figures and verdicts in DIR."""
    from metaweb_utils.runner.gallery import write_gallery

    notebooks = catalogue.all_notebooks()
    click.echo(f"Wrote {write_gallery(notebooks, folder)}")
    for notebook in notebooks:
        for name in output.Output(folder, notebook.name).unfinished_figures():
            click.echo(f"Warning: {notebook.paper}/{name}: {output.UNFINISHED}", err=True)


@main.group()
def store() -> None:
    """See what a store of finished runs holds, and free its space."""


@store.command("list")
@_folder
def list_store(folder: Path) -> None:
    """Show the folders of the store DIR, the one used last at the end."""
    _show_holdings(holdings(folder))


@store.command()
@_folder
@click.option(
    "--older-than",
    type=click.FloatRange(0),
    metavar="DAYS",
    help="Also delete current runs that no sweep has used for this long.",
)
@click.option("--measure", metavar="NAME", help="Delete only runs of this measure.")
@click.option("--yes", is_flag=True, help="Do not ask first.")
def prune(folder: Path, older_than: float | None, measure: str | None, yes: bool) -> None:
    """Delete the stale and superseded runs in the store DIR."""
    held = holdings(folder)
    chosen = [holding for holding in held if measure in (None, holding.measure)]
    if measure is not None and not chosen:
        raise ValueError(unknown_name("measure", measure, sorted(h.measure for h in held)))
    cutoff = -math.inf if older_than is None else time.time() - older_than * 86_400
    unwanted = [h for h in chosen if h.state != "current" or h.last_used < cutoff]
    if not unwanted:
        click.echo("There is nothing to delete.")
        return
    _show_holdings(unwanted)
    if yes or click.confirm("Delete these?", abort=True):
        for holding in unwanted:
            holding.folder.delete()
        click.echo(f"Deleted. The store keeps {len(held) - len(unwanted)} of {len(held)} folders.")


def _show_holdings(held: Sequence[Holding]) -> None:
    rows = [["Folder", "Seed", "Sweeps", "Runs", "Size", "Last used", "State"]]
    for h in held:
        used = time.strftime("%Y-%m-%d %H:%M", time.localtime(h.last_used))
        counts = [str(h.sweeps), f"{h.runs:,}", in_units(h.size)]
        rows.append([h.folder.path.name, h.seed, *counts, used, h.state])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())
    click.echo(f"In all: {sum(h.runs for h in held):,} runs, {in_units(sum(h.size for h in held))}")
