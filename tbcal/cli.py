"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import itertools
import sys
from pathlib import Path
from typing import Annotated

import typer

from .errors import CalibrationError, InputError

app = typer.Typer(
    help="Bayesian calibration of tuberculosis models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command("list")
def list_studies() -> None:
    """List the installed studies."""
    from .study import find_study, study_names

    for name in study_names():
        study = find_study(name)
        typer.echo(f"{name:16}{study.title} [targets: {', '.join(study.target_sets)}]")


@app.command()
def run(
    study: Annotated[str, typer.Argument(help="A name from `tbcal list`.")],
    place: Annotated[list[str] | None, typer.Option(help="Only this place; repeatable.")] = None,
    targets: Annotated[str, typer.Option(help="One of the study's target sets, or a file.")] = "",
    method: Annotated[str, typer.Option(help="sir, imis or nuts; else the study's own.")] = "",
    draws: Annotated[int | None, typer.Option(help="Posterior draws for each place.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same results.")] = 0,
    out: Annotated[Path | None, typer.Option(help="A new folder; else under results/.")] = None,
) -> None:
    """Calibrate a study and write its results."""
    from .runner import run_study
    from .study import Request, find_study

    request = Request(
        places=tuple(place or ()), targets=targets, method=method, draws=draws, seed=seed
    )
    outcome = run_study(find_study(study), request, out or _unused(Path("results") / study))
    verdicts = []
    for name, fit in (outcome.stages | outcome.places).items():
        for sentence in [fit] if isinstance(fit, str) else fit.warnings:
            typer.echo(f"{name}: {sentence}")
        if name in outcome.places:
            verdicts.append("failed" if isinstance(fit, str) else fit.verdict)
    counts = ", ".join(f"{verdicts.count(v)} {v}" for v in ("ok", "warning", "failed"))
    typer.echo(f"Places: {counts}. Results are in {outcome.folder}")
    if "failed" in verdicts:
        raise typer.Exit(1)


def _unused(folder: Path) -> Path:
    numbered = (folder.with_name(f"{folder.name}-{n}") for n in itertools.count(2))
    return next(path for path in itertools.chain([folder], numbered) if not path.exists())


def main() -> None:
    """Run a command. A user's mistake ends in one message, not a traceback."""
    try:
        app(prog_name="tbcal")
    except (InputError, CalibrationError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(1 if isinstance(error, CalibrationError) else 2)
