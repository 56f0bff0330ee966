"""``skpercept listen``."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer.models import OptionInfo

from skpercept._utils import progress_meter
from skpercept.cli._console import note, reporting
from skpercept.cli._listening_report import note_next_step, print_conditions
from skpercept.cli._table_options import Encoding

if TYPE_CHECKING:
    from skpercept.experiment.listening import ListeningTest

_REPORT_EVERY_S = 5.0


def _rule(help: str, default: int | str, *flags: str) -> OptionInfo:
    return typer.Option(
        *flags,
        metavar=None if flags else "N",
        help=help,
        show_default=str(default),
        rich_help_panel="Rules (a resumed test keeps its own)",
    )


def _switch(name: str, help: str) -> OptionInfo:
    return _rule(help, "off", f"--{name}/--no-{name}")


def command(
    table: Annotated[
        Path,
        typer.Argument(
            metavar="REFERENCE_DIR|PAIRS_TABLE", help="The references, or a table of pairs to rate."
        ),
    ],
    system_dirs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="SYSTEM_DIR", help="Each system's tests, named as the references."),
    ] = None,
    port: Annotated[int, typer.Option(metavar="P", help="0 takes a free port.")] = 8000,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="0.0.0.0 admits other devices, by a secret link.")
    ] = "127.0.0.1",
    secret: Annotated[
        bool, typer.Option("--secret", help="Need the secret link on the loopback address too.")
    ] = False,
    database: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Where ratings are kept.",
            show_default="beside the first argument, as NAME.sqlite",
        ),
    ] = None,
    every_pair: Annotated[
        bool | None, _switch("every-pair", "Every listener rates every pair.")
    ] = None,
    hidden_references: Annotated[
        bool | None, _switch("hidden-references", "Also play each reference as its own test.")
    ] = None,
    as_scored: Annotated[
        bool | None, _switch("as-scored", "Line up and level-match the tests, as the metric does.")
    ] = None,
    ratings_per_pair: Annotated[int | None, _rule("Listeners who rate each pair.", 3)] = None,
    max_rounds: Annotated[int | None, _rule("The most rounds for one listener.", 200)] = None,
    practice_rounds: Annotated[int | None, _rule("Rounds that do not count.", 3)] = None,
    break_every: Annotated[int | None, _rule("Rounds between breaks; 0 for none.", 40)] = None,
    idle_minutes: Annotated[
        float | None, _rule("Minutes until an idle listener's pairs are dealt again.", 15)
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Serve a blind listening test in the browser; Ctrl-C stops it and writes the ratings."""
    with reporting():
        from skpercept.experiment.listening import ListeningTest, export_ratings

        test = ListeningTest(
            table,
            system_dirs or (),
            database=database,
            host=host,
            port=port,
            secret=secret,
            every_pair=every_pair,
            hidden_references=hidden_references,
            as_scored=as_scored,
            ratings_per_pair=ratings_per_pair,
            max_rounds=max_rounds,
            practice_rounds=practice_rounds,
            break_every=break_every,
            idle_minutes=idle_minutes,
            encoding=encoding,
            track=_track,
        )
        with _stop_signals() as received:
            with test:
                _announce(test)
                if host in ("", "0.0.0.0", "::"):
                    note("If a device cannot find that name, put this machine's IP address there.")
                _watch(test, received)
            if not test.progress().n_ratings:
                note("Stopped, with no ratings yet.")
                return
            export = export_ratings(test.database)
        print_conditions(export)
        note_next_step(export)


def _track(files: list[str]) -> Iterator[str]:
    with progress_meter("Checking files", len(files)) as meter:
        for file in files:
            yield file
            meter.advance()


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C, `kill` and a closed terminal, so that each ends in an export."""
    received: list[int] = []
    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform == "win32":
        numbers.append(signal.SIGBREAK)
    elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    before = {n: signal.signal(n, lambda number, _: received.append(number)) for n in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _announce(test: "ListeningTest") -> None:
    rules = test.rules
    n_rounds = min(rules.max_rounds, test.n_pairs)
    n_listeners = -(-test.n_pairs * rules.ratings_per_pair // n_rounds)
    dealing = (
        "Every listener rates them all."
        if rules.every_pair
        else f"Ratings for each: {rules.ratings_per_pair}. "
        f"Listeners needed: {n_listeners}, with up to {n_rounds} rounds each."
    )
    playing = (
        "Tests are lined up and level-matched."
        if rules.as_scored
        else "Tests keep their delay and level, which the metrics ignore; --as-scored removes both."
    )
    note(
        f"Pairs: {test.n_pairs}. {dealing}\n{playing}\n"
        f"Ratings are kept in {test.database}. Ctrl-C stops; the same command resumes.\n"
        "Listeners open:"
    )
    print(test.url, flush=True)


def _watch(test: "ListeningTest", received: list[int]) -> None:
    shown = None
    next_report = 0.0
    while not received:
        time.sleep(0.1)
        if time.monotonic() < next_report:
            continue
        next_report = time.monotonic() + _REPORT_EVERY_S
        try:
            progress = test.progress()
        except OSError as error:  # Pages wait for the database to come back, so the server stays.
            note(f"warning: {error}")
            continue
        if progress != shown and progress.n_ratings:
            awaited = "everyone has finished" if test.rules.every_pair else "the surveys are in"
            ending = "" if progress.n_missing else f" Press Ctrl-C once {awaited}."
            note(
                f"Ratings: {progress.n_ratings}. Still wanted: {progress.n_missing}. "
                f"Listeners: {progress.n_listeners}.{ending}"
            )
        shown = progress
