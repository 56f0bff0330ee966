"""Who rates what: hands of pairs, ratings, and where each listener has got to."""

import hashlib
import json
import random
import secrets
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from skpercept.experiment.listening._answers import Survey
from skpercept.experiment.listening._database import Database
from skpercept.experiment.listening._rules import Rules
from skpercept.experiment.listening._stimuli import Pair

State = dict[str, str | int]


class NotYoursError(LookupError):
    """The listener or round does not exist, or is someone else's; callers cannot tell which."""


def release_hands(sql: sqlite3.Connection, *, seen_before: float) -> None:
    """Free the unrated pairs of listeners who have not been seen since a time."""
    # The round on the listener's screen is kept, so that a late rating still has a home.
    sql.execute(
        """UPDATE rounds SET released = 1 WHERE score IS NULL AND NOT practice
           AND listener IN (SELECT id FROM listeners WHERE seen_at < ?)""",
        (seen_before,),
    )
    sql.execute(
        """DELETE FROM rounds WHERE released AND id NOT IN
           (SELECT min(id) FROM rounds WHERE score IS NULL GROUP BY listener)"""
    )


class Dealer:
    """The steps of a test. Each is one transaction, and may be repeated without harm.

    A listener is known by a secret token. Methods that return a state give all that the page may
    know: its ``stage`` and counts, and a random name for the round.
    """

    def __init__(
        self,
        database: Database,
        pairs: dict[int, Pair],
        rules: Rules,
        *,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.database = database
        self.pairs = pairs
        self.rules = rules
        self._clock = clock
        self._practice = _practice_pairs(pairs, rules.practice_rounds)

    def state(self, token: str) -> State:
        """Where this listener is; a stranger is welcomed."""
        with self.database.transaction() as sql:
            try:
                return self._advance(sql, self._listener(sql, token))
            except NotYoursError:
                return {
                    "stage": "welcome",
                    "max_rounds": min(self.rules.most_rounds, len(self.pairs)),
                    "practice_rounds": self.rules.practice_rounds,
                }

    def join(self, token: str, name: str) -> State:
        """Admit a listener and deal their hand, if any pair still needs them."""
        with self.database.transaction() as sql:
            with suppress(NotYoursError):
                return self._advance(sql, self._listener(sql, token))
            hand = self._draw(sql, None, self.rules.most_rounds)
            if not hand:
                return {"stage": "full"}
            sql.execute(
                "INSERT INTO listeners (token_sha256, name, seen_at) VALUES (?, ?, ?)",
                (_digest(token), name, self._clock()),
            )
            listener = self._listener(sql, token)
            practice = random.sample(self._practice, len(self._practice))
            _deal(sql, listener, practice, practice=True)
            _deal(sql, listener, hand, practice=False)
            return self._advance(sql, listener)

    def pair(self, token: str, round_token: str) -> Pair:
        """The pair of one of this listener's rounds."""
        with self.database.transaction(write=False) as sql:
            return self.pairs[_round(sql, self._listener(sql, token), round_token)["pair"]]

    def rate(self, token: str, round_token: str, score: float, plays: tuple[int, int]) -> State:
        """Store a rating. A round that already has one keeps it."""
        with self.database.transaction() as sql:
            listener = self._listener(sql, token)
            rated = _round(sql, listener, round_token)
            sql.execute(
                """UPDATE rounds SET score = ?, reference_plays = ?, test_plays = ?, rated_at = ?,
                   released = 0 WHERE id = ? AND score IS NULL""",
                (score, *plays, self._clock(), rated["id"]),
            )
            if rated["released"]:
                self._take_back(sql, rated["pair"])
            return self._advance(sql, listener)

    def stop(self, token: str) -> State:
        """End a listener's rounds early, and free the rest of their hand at once."""
        with self.database.transaction() as sql:
            listener = self._listener(sql, token)
            _stop(sql, listener)
            return self._advance(sql, listener)

    def answer(self, token: str, survey: Survey) -> State:
        """Store the closing survey of a listener whose rounds are over."""
        with self.database.transaction() as sql:
            listener = self._listener(sql, token)
            sql.execute(
                "UPDATE listeners SET survey = ? WHERE id = ? AND stopped AND survey IS NULL",
                (json.dumps(survey), listener),
            )
            return self._advance(sql, listener)

    def _listener(self, sql: sqlite3.Connection, token: str) -> int:
        row = sql.execute(
            "SELECT id FROM listeners WHERE token_sha256 = ?", (_digest(token),)
        ).fetchone()
        if row is None:
            raise NotYoursError
        return row["id"]

    def _draw(self, sql: sqlite3.Connection, listener: int | None, most: int) -> list[int]:
        """Up to ``most`` pairs that are new to the listener and short of ratings, shuffled."""
        release_hands(sql, seen_before=self._clock() - 60 * self.rules.idle_minutes)
        # Whole hands, least-dealt pairs first: round by round, the last pairs could be left to
        # listeners who have already rated them.
        rows = sql.execute(
            """SELECT pairs.id FROM pairs
               LEFT JOIN rounds ON pair = pairs.id AND NOT practice AND NOT released
               GROUP BY pairs.id HAVING count(rounds.id) < ? AND NOT total(listener = ?)
               ORDER BY count(rounds.id), random() LIMIT ?""",
            (self.rules.most_ratings, listener, max(most, 0)),
        ).fetchall()
        return [row["id"] for row in random.sample(rows, len(rows))]

    def _take_back(self, sql: sqlite3.Connection, pair: int) -> None:
        """After a late rating, withdraw the pair from a hand where it is not yet on the screen."""
        sql.execute(
            """DELETE FROM rounds WHERE id =
               (SELECT max(id) FROM rounds WHERE pair = :pair AND score IS NULL AND NOT practice
                AND id NOT IN (SELECT min(id) FROM rounds WHERE score IS NULL GROUP BY listener))
               AND :wanted <
               (SELECT count(*) FROM rounds WHERE pair = :pair AND NOT (practice OR released))""",
            {"pair": pair, "wanted": self.rules.most_ratings},
        )

    def _advance(self, sql: sqlite3.Connection, listener: int) -> State:
        """Note that the listener is here, deal again if their hand is empty, and report."""
        sql.execute("UPDATE listeners SET seen_at = ? WHERE id = ?", (self._clock(), listener))
        sql.execute("DELETE FROM rounds WHERE listener = ? AND released", (listener,))
        person = sql.execute("SELECT * FROM listeners WHERE id = ?", (listener,)).fetchone()
        rounds = _rounds(sql, listener)
        real = [row for row in rounds if not row["practice"]]
        n_rated = sum(row["score"] is not None for row in real)
        if not person["stopped"] and n_rated == len(real):
            hand = self._draw(sql, listener, self.rules.most_rounds - n_rated)
            if hand:
                _deal(sql, listener, hand, practice=False)
            else:
                _stop(sql, listener)
            rounds = _rounds(sql, listener)

        current = next((row for row in rounds if row["score"] is None), None)
        if current is None:
            stage = "survey" if person["survey"] is None else "done"
            return {"stage": stage, "name": person["name"], "rated": n_rated}
        alike = [row for row in rounds if row["practice"] == current["practice"]]
        return {
            "stage": "practice" if current["practice"] else "round",
            "round": current["token"],
            "rated": sum(row["score"] is not None for row in alike),
            "total": len(alike),
            "practice_rounds": sum(row["practice"] for row in rounds),
            "break_every": self.rules.break_every,
        }


def _practice_pairs(pairs: dict[int, Pair], n_rounds: int) -> list[int]:
    """Pairs spread over one reference's rows, which in a ladder run from best to worst."""
    families = defaultdict(list)
    for pair_id, pair in pairs.items():
        families[pair.reference.samples_sha256].append(pair_id)
    family = max(families.values(), key=len)
    if len(family) < n_rounds:
        family = list(pairs)
    return [family[round(place)] for place in np.linspace(0, len(family) - 1, n_rounds)]


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def _deal(sql: sqlite3.Connection, listener: int, pairs: list[int], *, practice: bool) -> None:
    sql.executemany(
        "INSERT INTO rounds (token, listener, pair, practice) VALUES (?, ?, ?, ?)",
        [(secrets.token_hex(16), listener, pair, practice) for pair in pairs],
    )


def _stop(sql: sqlite3.Connection, listener: int) -> None:
    sql.execute("UPDATE listeners SET stopped = 1 WHERE id = ?", (listener,))
    sql.execute("DELETE FROM rounds WHERE listener = ? AND score IS NULL", (listener,))


def _rounds(sql: sqlite3.Connection, listener: int) -> list[sqlite3.Row]:
    return sql.execute(
        "SELECT token, practice, score FROM rounds WHERE listener = ? ORDER BY id", (listener,)
    ).fetchall()


def _round(sql: sqlite3.Connection, listener: int, token: str) -> sqlite3.Row:
    row = sql.execute(
        "SELECT * FROM rounds WHERE listener = ? AND token = ?", (listener, token)
    ).fetchone()
    if row is None:
        raise NotYoursError
    return row
