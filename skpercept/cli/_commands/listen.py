"""``skpercept listen``."""

import math
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer
from typer.models import OptionInfo

from skpercept._utils import progress_meter
from skpercept.cli._commands.export import note_failed_listeners, note_next_steps, print_conditions
from skpercept.cli._console import note, note_warning, reporting
from skpercept.cli._options import PairBy
from skpercept.cli._table_options import Encoding

if TYPE_CHECKING:
    from skpercept.experiment.listening import ListeningTest

_REPORT_INTERVAL_S = 5.0


def _number_rule(help: str, default: int) -> OptionInfo:
    """Declare an option whose real default is None, so that a resumed test keeps its own value."""
    return typer.Option(metavar="N", help=help, show_default=str(default))


def _flag_rule(name: str, help: str) -> OptionInfo:
    return typer.Option(f"--{name}/--no-{name}", help=help, show_default="off")


def command(
    table: Annotated[
        Path,
        typer.Argument(
            metavar="REFERENCE_DIR|PAIRS_TABLE",
            help="The folder of references, or a table of the pairs to rate.",
        ),
    ],
    system_dirs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="SYSTEM_DIR",
            help="One folder for each system under test, such as a codec. Its files are named "
            "like the references.",
        ),
    ] = None,
    pair_by: PairBy = None,
    port: Annotated[
        int, typer.Option(metavar="P", help="The web server's port. 0 chooses a free one.")
    ] = 8000,
    host: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS",
            help="The web server's address. By default, only this computer can open the test. "
            "With 0.0.0.0, other devices can join by a link that contains a secret.",
        ),
    ] = "127.0.0.1",
    secret: Annotated[
        bool,
        typer.Option(
            "--secret",
            help="Put a secret in the link even if only this computer can open it. Use this if a "
            "proxy or a tunnel forwards the test to others.",
        ),
    ] = False,
    database: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The SQLite file in which the ratings are stored.",
            show_default="beside the first argument, as NAME.sqlite",
        ),
    ] = None,
    every_pair: Annotated[
        bool | None, _flag_rule("every-pair", "Have every listener rate every pair.")
    ] = None,
    hidden_references: Annotated[
        bool | None,
        _flag_rule(
            "hidden-references",
            "Also have each reference rated against itself, without telling the listener. A low "
            "score then shows a careless listener.",
        ),
    ] = None,
    as_scored: Annotated[
        bool | None,
        _flag_rule(
            "as-scored",
            "Remove each test's delay and match its level before it is played, as the metric does.",
        ),
    ] = None,
    ratings_per_pair: Annotated[
        int | None, _number_rule("The number of listeners who rate each pair.", 3)
    ] = None,
    max_rounds: Annotated[
        int | None,
        _number_rule("The most rounds for one listener. In a round, one pair is rated.", 200),
    ] = None,
    practice_rounds: Annotated[
        int | None, _number_rule("The number of rounds at the start whose ratings are not used.", 3)
    ] = None,
    break_every: Annotated[
        int | None, _number_rule("The number of rounds between breaks; 0 for no breaks.", 40)
    ] = None,
    idle_minutes: Annotated[
        float | None,
        _number_rule(
            "After this many idle minutes, a listener's unrated pairs can go to others.", 15
        ),
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Serve a blind listening test in the browser. Ctrl-C stops it and writes the ratings.

    A resumed test keeps its earlier rules, such as --ratings-per-pair, unless you give new ones.
    """
    with reporting():
        from skpercept.experiment.listening import ListeningTest, export_ratings

        test = ListeningTest(
            table,
            system_dirs or (),
            pair_by=pair_by,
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
            track=_with_progress,
        )
        with _catch_stop_signals() as stop_signals:
            with test:
                _announce(test)
                if host in ("", "0.0.0.0", "::"):
                    note(
                        "If a device cannot open the link, replace the host name in it with the IP "
                        "address of this computer."
                    )
                _report_progress_until_stopped(test, stop_signals)
            if not test.progress().n_ratings:
                note("Stopped. There are no ratings yet.")
                return
            export = export_ratings(test.database)
        note_failed_listeners(export, test.database)
        print_conditions(export)
        note_next_steps(export)


def _with_progress(files: list[str]) -> Iterator[str]:
    with progress_meter("Checking files", len(files)) as meter:
        for file in files:
            yield file
            meter.advance()


@contextmanager
def _catch_stop_signals() -> Iterator[list[int]]:
    """Give a list to which Ctrl-C, ``kill`` and closing the terminal each add their signal.

    These signals would otherwise end the process before the ratings are exported.
    """
    received: list[int] = []
    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform == "win32":
        numbers.append(signal.SIGBREAK)
    elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Under nohup, it must stay ignored.
        numbers.append(signal.SIGHUP)

    def record(number: int, _frame: object) -> None:
        received.append(number)

    previous_handlers = {number: signal.signal(number, record) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _announce(test: "ListeningTest") -> None:
    """Describe the test on standard error, and print its link on standard output."""
    rules = test.rules
    if rules.every_pair:
        note(f"Pairs: {test.n_pairs}. Every listener rates them all.")
    else:
        n_rounds = min(rules.max_rounds, test.n_pairs)
        n_listeners = math.ceil(test.n_pairs * rules.ratings_per_pair / n_rounds)
        note(
            f"Pairs: {test.n_pairs}. Ratings for each: {rules.ratings_per_pair}. "
            f"Listeners needed: {n_listeners}, with up to {n_rounds} rounds each."
        )
    if rules.as_scored:
        note("Each test is aligned with its reference and matched in level.")
    else:
        note(
            "Listeners will hear any delay or change of level in a test, although the metrics "
            "ignore both. To remove them, pass --as-scored."
        )
    note(
        f"Ratings are stored in {test.database}. Press Ctrl-C to stop, and run the same command "
        "to resume."
    )
    if _is_local(test.url):
        note(
            "This link works only on this computer. To let other devices join, run the command "
            "with --host 0.0.0.0."
        )
    else:
        note("Send this link to the listeners:")
    print(test.url, flush=True)


def _is_local(url: str) -> bool:
    try:
        return ip_address(urlsplit(url).hostname or "").is_loopback
    except ValueError:  # The link has this computer's name on the network.
        return False


def _report_progress_until_stopped(test: "ListeningTest", stop_signals: list[int]) -> None:
    previous = None
    next_report_s = 0.0
    while not stop_signals:
        time.sleep(0.1)
        if time.monotonic() < next_report_s:
            continue
        next_report_s = time.monotonic() + _REPORT_INTERVAL_S
        try:
            progress = test.progress()
        except OSError as error:
            # The server keeps running, because the pages try again until the database is back.
            note_warning(error)
            continue
        if progress != previous and progress.n_ratings:
            awaited = "everyone has finished" if test.rules.every_pair else "the surveys are done"
            ending = "" if progress.n_missing else f" Press Ctrl-C when {awaited}."
            note(
                f"Ratings: {progress.n_ratings}. Still needed: {progress.n_missing}. "
                f"Listeners: {progress.n_listeners}.{ending}"
            )
        previous = progress
