"""Starting and stopping the server of a listening test."""

import ipaddress
import os
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from skpercept._utils import explain_os_errors, require
from skpercept.experiment.listening._database import Database, default_database, stored_rules
from skpercept.experiment.listening._rounds import RoundManager
from skpercept.experiment.listening._stimuli import ProgressWrapper, StrPath, read_pairs

if TYPE_CHECKING:
    from starlette.applications import Starlette

_SHUTDOWN_TIMEOUT_S = 3  # How long `close` waits for the requests that are being served.


class Progress(NamedTuple):
    """The counts of a listening test so far. Practice rounds are not counted.

    Attributes
    ----------
    n_ratings : int
        The number of ratings that are stored.
    n_missing : int
        The number of ratings that are still needed. With ``every_pair``, these are the remaining
        rounds of the listeners who have joined and have not stopped.
    n_listeners : int
        The number of listeners who have given at least one rating.
    """

    n_ratings: int
    n_missing: int
    n_listeners: int


class ListeningTest:
    """Serve a blind listening test from a background thread, until ``close`` is called.

    This needs the ``listen`` extra. The parameters from ``every_pair`` to ``idle_minutes`` are the
    rules of the test, and are stored in its database. A rule that is left at None keeps its stored
    value. In a new test, it gets the default that is given below.

    Parameters
    ----------
    table : path-like
        A table of pairs, as ``load_pairs`` reads it and ``degrade`` writes it. If ``system_dirs``
        is given, this is the folder of references instead.
    system_dirs : list of path-like, default=()
        One folder of test files for each system. They are paired with the references as in
        ``rank``. A pair's condition is the name of its system, and its group is the name of its
        reference.
    pair_by : str, default=None
        A regular expression. A test goes with the reference in whose path it captures the same
        text. Use it if the names in ``system_dirs`` differ from those of the references.
    database : path-like, default=None
        The SQLite file for the ratings. By default it lies beside ``table``, and has the same name
        with the suffix ``.sqlite``. A new file is readable only by its owner, because it holds the
        secret link and the names of the listeners. If the file exists, its test is resumed. Audio
        is recognised by its contents, so pairs may be moved, renamed, reordered and added. It is an
        error if a rated pair is missing or has changed.
    host : str, default="127.0.0.1"
        The address to listen on. Unless it is a loopback address, the link contains a secret.
    port : int, default=8000
        The port to listen on. With 0, a free port is chosen.
    secret : bool, default=False
        Put the secret in the link on a loopback address too. Use it behind a tunnel or a reverse
        proxy.
    every_pair : bool, default=False
        Give every pair to every listener, for any number of listeners. ``ratings_per_pair`` and
        ``max_rounds`` then do not apply. If pairs are added later, listeners who had finished can
        come back to rate them.
    hidden_references : bool, default=False
        Also play each reference as its own test, unless the table already has such a pair.
    as_scored : bool, default=False
        Play each test as the auditory metric hears it: aligned with its reference, cut to the same
        length, and matched in level. This cannot be changed once there are ratings.
    ratings_per_pair : int, default=3
        The number of different listeners who rate each pair. Each listener gets a random choice of
        the pairs that have been assigned least often, so 36 listeners with 200 rounds each rate
        2,400 pairs exactly three times.
    max_rounds : int, default=200
        The largest number of rounds for one listener, not counting practice.
    practice_rounds : int, default=3
        The number of rounds that come first and are never exported. They are spread over the tests
        of one reference.
    break_every : int, default=40
        The number of rounds between breaks. With 0, there are no breaks.
    idle_minutes : float, default=15
        After a listener has done nothing for this long, their unrated pairs can go to others. A
        rating that arrives later is still stored, so a pair can get more than ``ratings_per_pair``.
    encoding : str, default=None
        The text encoding of the table. By default it is detected.
    track : callable, default=iter
        A function such as ``tqdm``, for showing progress while the audio is checked. It takes a
        list of file names and returns an iterable of the same names.

    Attributes
    ----------
    url : str
        The link that listeners open.
    database : pathlib.Path
        The file that holds the ratings.
    n_pairs : int
        The number of pairs in the test, including any hidden references.
    rules : dataclass
        The rules that apply, as attributes with the names of the parameters.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, soundfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> tone = 0.1 * np.sin(np.arange(8000) / 5)
    >>> soundfile.write(folder / "tone.wav", tone, 16000)
    >>> soundfile.write(folder / "clipped.wav", tone.clip(-0.05, 0.05), 16000)
    >>> _ = (folder / "pairs.csv").write_text("reference,test\\ntone.wav,clipped.wav\\n")
    >>> with ListeningTest(folder / "pairs.csv", port=0) as test:  # Send listeners to test.url.
    ...     test.progress()
    Progress(n_ratings=0, n_missing=3, n_listeners=0)
    """

    def __init__(
        self,
        table: StrPath,
        system_dirs: Iterable[StrPath] | StrPath = (),
        *,
        pair_by: str | None = None,
        database: StrPath | None = None,
        host: str = "127.0.0.1",
        port: int = 8000,
        secret: bool = False,
        every_pair: bool | None = None,
        hidden_references: bool | None = None,
        as_scored: bool | None = None,
        ratings_per_pair: int | None = None,
        max_rounds: int | None = None,
        practice_rounds: int | None = None,
        break_every: int | None = None,
        idle_minutes: float | None = None,
        encoding: str | None = None,
        track: ProgressWrapper = iter,
    ) -> None:
        require("starlette", extra="listen")
        require("uvicorn", extra="listen")
        from skpercept.experiment.listening._app import make_app

        folders = [system_dirs] if isinstance(system_dirs, str | os.PathLike) else [*system_dirs]
        changes = {
            "every_pair": every_pair,
            "hidden_references": hidden_references,
            "as_scored": as_scored,
            "ratings_per_pair": ratings_per_pair,
            "max_rounds": max_rounds,
            "practice_rounds": practice_rounds,
            "break_every": break_every,
            "idle_minutes": idle_minutes,
        }
        with ExitStack() as on_failure:
            # The port is taken first. If the same test is already running, this fails before its
            # database is touched.
            server_socket = on_failure.enter_context(_open_socket(host, port))
            self.database = Path(database or default_database(table))
            self.rules = stored_rules(self.database).with_changes(changes)
            pairs = read_pairs(
                table,
                folders,
                pair_by=pair_by,
                hidden_references=self.rules.hidden_references,
                as_scored=self.rules.as_scored,
                encoding=encoding,
                with_progress=track,
            )
            self.n_pairs = len(pairs)
            self._database = Database(self.database, create=True)
            pairs_by_id = self._database.store_test(pairs, self.rules)

            address, port = server_socket.getsockname()[:2]
            self.url, required_secret = listener_link(
                address, port, self._database.secret, always_secret=secret
            )
            app = make_app(
                RoundManager(self._database, pairs_by_id, self.rules),
                secret=required_secret,
                local_names={"localhost", address},
            )
            self._start_server(app, server_socket)
            on_failure.pop_all()

    def _start_server(self, app: "Starlette", server_socket: socket.socket) -> None:
        """Run the application in a background thread, and return when it accepts requests."""
        import uvicorn

        config = uvicorn.Config(
            app,
            http="h11",  # This HTTP parser limits the size of the headers.
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=_SHUTDOWN_TIMEOUT_S,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, kwargs={"sockets": [server_socket]}, daemon=True
        )
        self._thread.start()
        while not self._server.started:
            if not self._thread.is_alive():
                raise OSError(f"The web server for {self.database} did not start.")
            time.sleep(0.01)

    def progress(self) -> Progress:
        """Count the ratings and the listeners so far.

        Returns
        -------
        Progress
            A named tuple of ``n_ratings``, ``n_missing`` and ``n_listeners``.
        """
        with self._database.transaction(write=False) as sql:
            counts = [row[0] for row in sql.execute("SELECT count(*) FROM ratings GROUP BY pair")]
            (n_listeners,) = sql.execute("SELECT count(DISTINCT listener) FROM ratings").fetchone()
            n_active, n_ratings_by_active = sql.execute(
                """SELECT count(DISTINCT listeners.id), count(ratings.id) FROM listeners
                   LEFT JOIN ratings ON listener = listeners.id WHERE NOT stopped"""
            ).fetchone()
        if self.rules.every_pair:
            n_missing = n_active * self.n_pairs - n_ratings_by_active
        else:
            wanted = self.rules.ratings_per_pair
            n_missing = wanted * self.n_pairs - sum(min(count, wanted) for count in counts)
        return Progress(sum(counts), n_missing, n_listeners)

    def close(self) -> None:
        """Finish the current requests and stop the server. All ratings are already on disk."""
        self._server.should_exit = True
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def listener_link(
    address: str, port: int, secret: str, *, always_secret: bool
) -> tuple[str, str | None]:
    """Return the link to a server at this address, and the secret if the link contains it."""
    ip = ipaddress.ip_address(address)
    if ip.is_unspecified:
        address = socket.gethostname()
    elif ip.version == 6:
        address = f"[{address}]"
    if ip.is_loopback and not always_secret:
        return f"http://{address}:{port}/", None
    return f"http://{address}:{port}/{secret}/", secret


def _open_socket(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise ValueError(f"The port must be from 0 to 65535, not {port}.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    advice = {"--port": "This test may be running already. If not, choose another port or host."}
    with explain_os_errors(f"Cannot listen on {host}, port {port}", advice):
        server_socket = socket.create_server((host, port), family=family)
    # The headers and the body of a reply are sent separately. With Nagle's algorithm on, the body
    # would wait about 40 ms for the headers to be acknowledged.
    server_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return server_socket
