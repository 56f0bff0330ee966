"""Run a listening test."""

import ipaddress
import os
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Self

from skpercept._utils import require
from skpercept.experiment.listening._database import Database, default_database
from skpercept.experiment.listening._dealer import Dealer
from skpercept.experiment.listening._register import register, stored_rules
from skpercept.experiment.listening._sources import StrPath
from skpercept.experiment.listening._stimuli import Track, read_pairs


class Progress(NamedTuple):
    """How far a test has got. Practice does not count."""

    n_ratings: int
    n_missing: int
    n_listeners: int


class ListeningTest:
    """Serve a blind listening test from a background thread, until ``close``.

    Needs the ``listen`` extra. The rules, from ``every_pair`` to ``idle_minutes``, are kept in the
    database: left at ``None`` they stay as they were, or start at the defaults below.

    Parameters
    ----------
    table : path
        A table of pairs, as ``load_pairs`` reads it and ``degrade`` writes it; or, with
        ``system_dirs``, the folder of references.
    system_dirs : list of paths, optional
        A folder of tests for each system, paired with the references as ``rank`` pairs them. A
        pair's condition is its system's name, and its group is its reference's.
    database : path, default: beside ``table``, with its name and the suffix ``.sqlite``
        Where the ratings are kept. An existing test resumes. Ratings follow the contents of the
        files, so those may be moved, renamed, reordered and added to; a rated pair that has gone
        or changed is refused.
    host : str, default "127.0.0.1"
        The address to listen on. Any but a loopback address puts a secret in the link.
    port : int, default 8000
        0 takes a free port.
    secret : bool, default False
        Put the secret in the link on a loopback address too, for a tunnel or a reverse proxy.
    every_pair : bool, default False
        Deal every pair to every listener, however many come, in place of ``ratings_per_pair`` and
        ``max_rounds``. When pairs are added, those who had finished may come back for them.
    hidden_references : bool, default False
        Also play each reference as its own test, unless the table already does.
    as_scored : bool, default False
        Play each test as the auditory metric hears it: on its reference's timeline, cut to its
        length and at its level. This cannot change once there are ratings.
    ratings_per_pair : int, default 3
        Ratings for each pair, from different listeners. Each listener gets a random hand of the
        least-dealt pairs, so 36 listeners cover 2,400 pairs three times exactly.
    max_rounds : int, default 200
        The most rounds for one listener, not counting practice.
    practice_rounds : int, default 3
        Spread over one reference's pairs, and never exported.
    break_every : int, default 40
        Rounds between breaks; 0 for none.
    idle_minutes : float, default 15
        How long a listener who does nothing keeps their pairs from others. A rating that comes
        later is still kept, so a pair can end with more than ``ratings_per_pair``.
    encoding : str, optional
        The table's text encoding, where it cannot be worked out.
    track : callable, optional
        Wraps the list of audio files while they are checked, as ``tqdm`` does.

    Attributes
    ----------
    url : str
        The link for listeners.
    database : Path
    n_pairs : int
    rules : dataclass
        The rules in force, under the names above.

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
        track: Track = iter,
    ) -> None:
        require("starlette", extra="listen")
        uvicorn = require("uvicorn", extra="listen")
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
            # The port comes first, so a test started twice leaves the running one's file alone.
            door = on_failure.enter_context(_bind(host, port))
            self.database = Path(database or default_database(table))
            self.rules = stored_rules(self.database).changed(changes)
            pairs = read_pairs(
                table,
                folders,
                hidden_references=self.rules.hidden_references,
                as_scored=self.rules.as_scored,
                encoding=encoding,
                track=track,
            )
            self._database = Database(self.database, create=True)
            pairs_by_id = register(self._database, pairs, self.rules)
            self.n_pairs = len(pairs)

            address, port = door.getsockname()[:2]
            self.url, key = link(address, port, self._database.secret, always_secret=secret)
            app = make_app(
                Dealer(self._database, pairs_by_id, self.rules),
                secret=key,
                local_names={"localhost", address},
            )
            self._server = uvicorn.Server(
                uvicorn.Config(
                    app,
                    http="h11",  # It limits the size of headers.
                    ws="none",
                    lifespan="off",
                    log_config=None,
                    access_log=False,
                    server_header=False,
                    timeout_graceful_shutdown=3,
                )
            )
            self._thread = threading.Thread(target=self._server.run, args=([door],), daemon=True)
            self._thread.start()
            while not self._server.started:
                if not self._thread.is_alive():
                    raise OSError(f"The web server did not start on {host}, port {port}.")
                time.sleep(0.01)
            on_failure.pop_all()

    def progress(self) -> Progress:
        """Count the ratings stored, the ratings still wanted, and the listeners who gave any.

        With ``every_pair``, ratings are wanted from those who have joined and not stopped.
        """
        with self._database.transaction(write=False) as sql:
            counts = [row[0] for row in sql.execute("SELECT count(*) FROM ratings GROUP BY pair")]
            (n_listeners,) = sql.execute("SELECT count(DISTINCT listener) FROM ratings").fetchone()
            n_active, n_theirs = sql.execute(
                """SELECT count(DISTINCT listeners.id), count(ratings.id) FROM listeners
                   LEFT JOIN ratings ON listener = listeners.id WHERE NOT stopped"""
            ).fetchone()
        if self.rules.every_pair:
            n_missing = n_active * self.n_pairs - n_theirs
        else:
            wanted = self.rules.ratings_per_pair
            n_missing = wanted * self.n_pairs - sum(min(count, wanted) for count in counts)
        return Progress(sum(counts), n_missing, n_listeners)

    def close(self) -> None:
        """Finish the requests under way and stop. The ratings are already on disk."""
        self._server.should_exit = True
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def link(address: str, port: int, secret: str, *, always_secret: bool) -> tuple[str, str | None]:
    """The listeners' link to a server bound to ``address``, and the secret if it needs one."""
    ip = ipaddress.ip_address(address)
    if ip.is_unspecified:
        address = socket.gethostname()
    elif ip.version == 6:
        address = f"[{address}]"
    if ip.is_loopback and not always_secret:
        return f"http://{address}:{port}/", None
    return f"http://{address}:{port}/{secret}/", secret


def _bind(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise ValueError(f"The port must be from 0 to 65535, not {port}.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        door = socket.create_server((host, port), family=family)
    except OSError as error:
        raise OSError(
            f"Cannot listen on {host}, port {port}: {error.strerror or error}. If this test is not "
            "running there already, choose another port or host."
        ) from error
    # Headers and body are written apart; without this each reply waits 40 ms between them.
    door.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return door
