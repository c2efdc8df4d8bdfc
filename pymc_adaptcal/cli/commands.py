"""The commands and their options. Data go to standard output, and messages to standard error."""

import json
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import click

from pymc_adaptcal import __version__, system
from pymc_adaptcal.cli.answers import tell_table
from pymc_adaptcal.cli.sheets import Dialect, TableError, read_table, write_table
from pymc_adaptcal.cli.status import STATUSES, as_json, as_lines
from pymc_adaptcal.errors import CalibrationWarning, SimulatorError, StoreError
from pymc_adaptcal.spec.outcome import Outcome
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.store.store import Store
from pymc_adaptcal.store.table import columns_of, requests_of
from pymc_adaptcal.wording import printable

_MAX_LISTED = 10
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

_store = click.argument("store", type=click.Path(path_type=Path))
_simulator = click.option("--simulator", metavar="NAME", help="Keep to this simulator. Needed if an id is ambiguous.")


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # As under `| head`. Click leaves quietly.
            raise
        except (StoreError, SimulatorError, ValueError, OSError) as error:
            raise click.ClickException(str(error)) from error


def _one_character(ctx: click.Context, param: click.Parameter, value: str) -> str:
    value = "\t" if value in ("tab", r"\t") else value
    if len(value) != 1 or not value.isascii() or value.isalnum() or value in '"\r\n':
        raise click.BadParameter("give one character, such as ';', or the word tab.")
    return value


def _text_encoding(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    try:
        "id".encode(value or "utf-8")
    except (LookupError, UnicodeError):
        raise click.BadParameter(f"{value!r} is not a known encoding. Try utf-8, cp1252 or utf-16.") from None
    return value


def _dialect(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--encoding", metavar="NAME", callback=_text_encoding, help="Of the CSV file.  [default: utf-8]"),
        click.option("--decimal", type=click.Choice(".,"), default=".", show_default=True, help="The decimal mark."),
        click.option(
            "--separator", metavar="CHAR", default=",", show_default=True, callback=_one_character, help="Or 'tab'."
        ),
    ):
        command = option(command)
    return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="adaptcal")
def main() -> None:
    """Follow and drive a calibration from the shell.

    STORE is the file that the calibration has as `store=`. All commands are safe beside a running loop.
    """


@main.command()
@_store
@_simulator
@click.option("--json", "for_scripts", is_flag=True, help="Print JSON, for scripts.")
def status(store: Path, simulator: str | None, for_scripts: bool) -> None:
    """Show the runs, time, best fit, kl_estimate and failures."""
    found = Store(store, simulator).status()
    if for_scripts:
        click.echo(json.dumps({"calibrations": list(map(as_json, found))}, indent=2))
    else:
        text = "\n\n".join("\n".join(as_lines(each)) for each in found)
        click.echo(system.for_stdout(text) or "The store holds no calibration.")


@main.command()
@_store
@_simulator
@click.option("--status", "statuses", type=click.Choice(STATUSES), multiple=True, help="Only such runs. May repeat.")
@click.option("--jacobians", is_flag=True, help="Add a column for each derivative.")
@_dialect
def export(store: Path, simulator: str | None, statuses: Sequence[str], jacobians: bool, **dialect: Any) -> None:
    """Print the runs as CSV, in full precision."""
    opened = Store(store, simulator)
    runs = opened.select(statuses or STATUSES)
    columns = columns_of(list(opened.signatures.values()), runs, jacobians=jacobians)
    write_table(sys.stdout.buffer, columns, Dialect(**dialect))


@main.command()
@click.argument("study", type=_FILE)
@click.argument("store", type=click.Path(dir_okay=False, path_type=Path))
@click.option("-n", "count", type=click.IntRange(1), default=1, show_default=True, help="How many runs.")
@click.option("--seed", type=click.IntRange(0), help="The design's seed.  [default: the study's, or the store's]")
@click.option("--blanks", is_flag=True, help="Add empty columns for the outputs, to be filled in.")
@_dialect
def ask(study: Path, store: Path, count: int, seed: int | None, blanks: bool, **dialect: Any) -> None:
    """Choose runs for you to make, and print them as CSV.

    STUDY is a Python script that defines `model`. STORE is created if there is none.
    """
    store = store.expanduser().absolute()  # The study may change the folder.
    with _stdout_alone() as table:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ 0.23 greets its importer.
            from pymc_adaptcal.cli.study import open_study

        new = not store.exists()
        calibration = open_study(study, store, seed, _say)
        if new:
            _say(f"Started the new store {store}.")
        runs = calibration.ask(count)
        write_table(table, requests_of(calibration._snapshot.signatures, runs, blanks), Dialect(**dialect))
    fewer = " The design has no more to propose until pending runs end." * (len(runs) < count)
    _say(f"Asked for {_listed(runs)}.{fewer}")


@main.command()
@_store
@click.argument("table", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@_simulator
@_dialect
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook that has several.")
@click.option("--skip", metavar="N", type=click.IntRange(0), default=0, help="Pass over N lines above the header.")
@click.option("--ignore-inputs", is_flag=True, help="Do not compare the table's inputs with the runs'.")
def tell(
    store: Path, table: str, simulator: str | None, sheet: str | None, skip: int, ignore_inputs: bool, **dialect: Any
) -> None:
    """Record the outputs in a table: all rows, or none.

    TABLE is a CSV file, an .xlsx workbook, or - for CSV on standard input. It has a column `id`, and the outputs in
    the columns that `export` gives them. A row without outputs is passed over, and nan makes a failed run.
    """
    opened = Store(store, simulator)
    form = Dialect(**dialect)
    try:
        with click.open_file(table, "rb") as file:
            rows = read_table(file, table.lower().endswith((".xlsx", ".xlsm")), form, sheet, skip)
        told = tell_table(opened, rows, form.decimal, not ignore_inputs)
    except TableError as error:
        raise ValueError(f"{'Standard input' if table == '-' else table}: {error} Nothing was recorded.") from None
    tally = ", ".join(f"{count} {name}" for name, count in Counter(run.status for run in told.ended).items())
    _say(f"Recorded {_listed(told.ended)}{': ' * bool(tally)}{tally}.")
    for run in [run for run in told.ended if run.status != "ok"][:_MAX_LISTED]:
        _say(f"Run {run.id} failed: {run.message}")
    if told.already:
        _say(f"Told before: {_listed(told.already)}.")
    if told.blank:
        _say(f"Still pending, with no outputs in the table: {_listed(told.blank)}. For a failure, use `adaptcal fail`.")
    if told.rounded:
        _say(
            f"Warning: numbers such as 1.06E-05 have only three digits, in {_listed(told.rounded)}. If Excel saved "
            "the file, keep later tables as .xlsx, or give their cells a format with more digits."
        )
    if told.without_jacobian:
        _say(f"No Jacobian came with {_listed(told.without_jacobian)}. Its columns are in `export --jacobians`.")


@main.command()
@_store
@click.argument("id", type=click.IntRange(0))
@click.argument("reason", default="")
@_simulator
def fail(store: Path, id: int, reason: str, simulator: str | None) -> None:
    """Record that the simulator failed at a run.

    The run counts in the budget, and the design keeps away from it. Put -- before a REASON that starts with a dash.
    """
    Store(store, simulator).fail(id, reason)
    _say(f"Recorded run {id} as failed.")


@main.command()
@_store
@click.argument("ids", type=click.IntRange(0), nargs=-1, required=True)
@_simulator
def cancel(store: Path, ids: Sequence[int], simulator: str | None) -> None:
    """Withdraw pending runs, at no cost: all, or none."""
    answers = [(id, Outcome("cancelled"), None) for id in dict.fromkeys(ids)]
    _say(f"Cancelled {_listed(Store(store, simulator).tell_many(answers))}.")


@main.command()
@_store
@_simulator
def stop(store: Path, simulator: str | None) -> None:
    """Make a running loop keep what is under way, and return."""
    Store(store, simulator).stop()
    _say("A loop that is running now will start no more runs. Later loops are not stopped.")


@main.command()
@click.argument("result", type=_FILE)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, allow_dash=True),
    default="-",
    help="The page to write.  [default: standard output]",
)
@click.option("--title", help="The page's heading.  [default: from the file's name]")
def report(result: Path, output: str, title: str | None) -> None:
    """Write a result as one self-contained HTML page.

    RESULT is a file from `idata.to_netcdf`.
    """
    if output != "-" and Path(output).exists() and result.samefile(output):
        raise click.BadParameter("it would overwrite the result.", param_hint="--output")
    os.environ["MPLBACKEND"] = "Agg"  # A cluster has no display.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz as az

        from pymc_adaptcal.report.page import page

    try:
        idata = az.from_netcdf(str(result))
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{result} is not a result from `idata.to_netcdf`, or is damaged. For a store, use `adaptcal status`."
        ) from error
    text = page(idata, title or f"Calibration report: {result.name}", f"Written by pymc_adaptcal {__version__}.")
    with click.open_file(output, "wb") as file:
        file.write(text.encode(errors="replace"))


def _tolerance(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
    return value if value in (None, "auto") else click.FloatRange(0, min_open=True).convert(value, param, ctx)


@main.command()
@click.argument("control", type=_FILE)
@click.option("--budget", type=click.IntRange(0), required=True, help="The most runs in all, earlier calls' included.")
@click.option("--workers", type=click.IntRange(1), default=1, show_default=True, help="How many runs at once.")
@click.option("--tol", metavar="auto|NATS", callback=_tolerance, help="Stop early, once the posterior is this good.")
@click.option("--timeout", type=click.FloatRange(0, min_open=True), help="Seconds for one run.")
@click.option("--retries", type=click.IntRange(0), default=0, help="How often to try a failed run again.")
@click.option("--parcov", metavar="FILE", help="The prior covariance.  [default: the control file's, or its bounds]")
@click.option("--command", "commands", metavar="LINE", multiple=True, help="Run the model by this. May repeat.")
@click.option("--add", type=(_FILE, _FILE), metavar="PAR OBS", multiple=True, help="PEST++'s ensembles. May repeat.")
@click.option("--keep", type=click.Choice(["all", "failed", "none"]), default="all", show_default=True, help="Folders.")
@click.option("--seed", type=click.IntRange(0), help="For the design and the sampler.  [default: the store's]")
@click.option("--draws", type=click.IntRange(10), default=1000, show_default=True, help="For each of two chains.")
@click.option("--realisations", type=click.IntRange(1), default=500, show_default=True, help="Rows of the ensembles.")
@click.option("-o", "--output", type=click.Path(path_type=Path), metavar="NAME", help="In place of the case's name.")
def pest(control: Path, budget: int, output: Path | None, seed: int | None, **options: Any) -> None:
    """Calibrate a PEST case, and print the summary.

    Beside the control file case.pst it keeps the runs in case.db, from which it resumes. It writes the result case.nc,
    the report case.html, and the ensembles case.par.csv and case.obs.csv.
    """
    os.environ["MPLBACKEND"] = "Agg"
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {printable(str(message))}\n"
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        from pymc_adaptcal import from_pest, summary
        from pymc_adaptcal.cli.pest import open_case, write_results

    try:
        model = from_pest(control, parcov=options["parcov"], command=options["commands"] or None, keep=options["keep"])
    except ImportError as error:
        raise ValueError(error) from error
    calibration, paths = open_case(model, Path(os.path.abspath(output or control.with_suffix(""))), seed)
    for parameters, observations in options["add"]:
        calibration.add_runs(parameters, observations)
    calibration.run(budget, **{name: options[name] for name in ("tol", "workers", "timeout", "retries")})
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):  # The summary says the same.
        idata = calibration.sample(draws=options["draws"], chains=2, cores=1, progressbar=False)
        click.echo(summary(idata))
        write_results(idata, model, paths, options["realisations"])
    _say(f"Wrote {', '.join(path.name for path in paths)} in {paths[0].parent}.")


def _stdout_alone() -> IO[bytes]:
    """Standard output, which nothing else reaches from now on: no `print`, library, child process or exit handler."""
    sys.stdout.flush()
    own = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return own


def _say(message: str) -> None:
    click.echo(printable(message), err=True)


def _listed(runs: Sequence[Run]) -> str:
    ids = ", ".join(str(run.id) for run in runs)
    if len(runs) > _MAX_LISTED:
        return f"{len(runs)} runs"
    return f"run{'s' * (len(runs) > 1)} {ids}" if runs else "no runs"
