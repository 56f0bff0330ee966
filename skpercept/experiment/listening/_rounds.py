"""Assigning pairs to listeners, storing their answers, and keeping track of each one's position.

A round is one pair that is assigned to one listener. A listener gets all of their rounds on
joining, and each round reserves one of the ratings that its pair needs. If the listener stops, or
is idle for too long, the unrated rounds are released so that other listeners can have those pairs.
"""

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

from skpercept.experiment.listening._database import (
    ROUNDS_ON_SCREEN,
    Database,
    Survey,
    release_unrated_rounds,
)
from skpercept.experiment.listening._rules import Rules
from skpercept.experiment.listening._stimuli import StimulusPair

# All that the page may know: the listener's stage, some counts, and a random token for the round.
PageState = dict[str, str | int]


class NotFoundError(LookupError):
    """There is no such listener, or this listener has no such round."""


class RoundManager:
    """Carries out the steps that listeners take. A listener is identified by a secret token.

    Each step is one transaction. Repeating a step does no harm, so the page can safely send a
    request again if it gets no reply.
    """

    def __init__(
        self,
        database: Database,
        pairs: dict[int, StimulusPair],
        rules: Rules,
        *,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.database = database
        self.pairs = pairs
        self.rules = rules
        self._clock = clock
        self._practice_pairs = _choose_practice_pairs(pairs, rules.practice_rounds)

    def state(self, token: str) -> PageState:
        """Return this listener's state. Someone who has not joined is at the welcome stage."""
        with self.database.transaction() as sql:
            try:
                return self._advance(sql, _find_listener(sql, token))
            except NotFoundError:
                return {
                    "stage": "welcome",
                    "max_rounds": min(self.rules.round_limit, len(self.pairs)),
                    "practice_rounds": self.rules.practice_rounds,
                }

    def join(self, token: str, name: str) -> PageState:
        """Add a listener and assign their rounds, unless no pair needs another rating."""
        with self.database.transaction() as sql:
            with suppress(NotFoundError):  # A listener who has joined already just continues.
                return self._advance(sql, _find_listener(sql, token))
            pair_ids = self._choose_pairs(sql, None, self.rules.round_limit)
            if not pair_ids:
                return {"stage": "full"}
            sql.execute(
                "INSERT INTO listeners (token_sha256, name, seen_at) VALUES (?, ?, ?)",
                (_sha256(token), name, self._clock()),
            )
            listener = _find_listener(sql, token)
            _add_rounds(sql, listener, self._practice_pairs, practice=True)
            _add_rounds(sql, listener, pair_ids, practice=False)
            return self._advance(sql, listener)

    def pair(self, token: str, round_token: str) -> StimulusPair:
        """Return the pair of one of this listener's rounds."""
        with self.database.transaction(write=False) as sql:
            return self.pairs[_find_round(sql, _find_listener(sql, token), round_token)["pair"]]

    def rate(self, token: str, round_token: str, score: float, plays: tuple[int, int]) -> PageState:
        """Store a score, with the play counts of the reference and the test.

        A round that already has a score keeps it.
        """
        with self.database.transaction() as sql:
            listener = _find_listener(sql, token)
            rated_round = _find_round(sql, listener, round_token)
            sql.execute(
                """UPDATE rounds SET score = ?, reference_plays = ?, test_plays = ?, rated_at = ?,
                   released = 0 WHERE id = ? AND score IS NULL""",
                (score, *plays, self._clock(), rated_round["id"]),
            )
            if rated_round["released"]:
                self._cancel_surplus_round(sql, rated_round["pair"])
            return self._advance(sql, listener)

    def stop(self, token: str) -> PageState:
        """End a listener's rounds early, so that others can have their unrated pairs at once."""
        with self.database.transaction() as sql:
            listener = _find_listener(sql, token)
            _end_rounds(sql, listener)
            return self._advance(sql, listener)

    def store_survey(self, token: str, survey: Survey) -> PageState:
        """Store the closing survey, if the listener's rounds are over and it is their first."""
        with self.database.transaction() as sql:
            listener = _find_listener(sql, token)
            sql.execute(
                "UPDATE listeners SET survey = ? WHERE id = ? AND stopped AND survey IS NULL",
                (json.dumps(survey), listener),
            )
            return self._advance(sql, listener)

    def _choose_pairs(self, sql: sqlite3.Connection, listener: int | None, limit: int) -> list[int]:
        """Return up to ``limit`` pairs that need more ratings and are new to this listener."""
        release_unrated_rounds(sql, seen_before=self._clock() - 60 * self.rules.idle_minutes)
        # All of a listener's pairs are chosen at once, starting with those that have the fewest
        # rounds. If they were chosen one at a time, the last ratings that are needed could be of
        # pairs that all remaining listeners have already rated.
        rows = sql.execute(
            """SELECT pairs.id FROM pairs
               LEFT JOIN rounds ON pair = pairs.id AND NOT practice AND NOT released
               GROUP BY pairs.id HAVING count(rounds.id) < ? AND total(listener = ?) = 0
               ORDER BY count(rounds.id), random() LIMIT ?""",
            (self.rules.rating_limit, listener, max(limit, 0)),
        )
        return [row["id"] for row in rows]

    def _cancel_surplus_round(self, sql: sqlite3.Connection, pair: int) -> None:
        """Cancel the newest round of a pair that has one too many after a late rating.

        The late round had been released, so its pair may have gone to another listener meanwhile.
        A round that is already on that listener's screen is not cancelled.
        """
        sql.execute(
            f"""DELETE FROM rounds WHERE id =
                (SELECT max(id) FROM rounds WHERE pair = :pair AND score IS NULL AND NOT practice
                 AND id NOT IN ({ROUNDS_ON_SCREEN}))
                AND :wanted <
                (SELECT count(*) FROM rounds WHERE pair = :pair AND NOT (practice OR released))""",
            {"pair": pair, "wanted": self.rules.rating_limit},
        )

    def _advance(self, sql: sqlite3.Connection, listener: int) -> PageState:
        """Mark the listener as active, assign more rounds if needed, and return their state."""
        sql.execute("UPDATE listeners SET seen_at = ? WHERE id = ?", (self._clock(), listener))
        # A listener who comes back after being idle gets new rounds in place of the released ones.
        sql.execute("DELETE FROM rounds WHERE listener = ? AND released", (listener,))
        person = sql.execute("SELECT * FROM listeners WHERE id = ?", (listener,)).fetchone()
        rounds = _rounds_of(sql, listener)
        counted_rounds = [row for row in rounds if not row["practice"]]
        n_rated = sum(row["score"] is not None for row in counted_rounds)
        if not person["stopped"] and n_rated == len(counted_rounds):
            pair_ids = self._choose_pairs(sql, listener, self.rules.round_limit - n_rated)
            if pair_ids:
                _add_rounds(sql, listener, pair_ids, practice=False)
            else:
                _end_rounds(sql, listener)
            rounds = _rounds_of(sql, listener)

        current = next((row for row in rounds if row["score"] is None), None)
        if current is None:
            stage = "survey" if person["survey"] is None else "done"
            return {"stage": stage, "name": person["name"], "rated": n_rated}
        rounds_of_stage = [row for row in rounds if row["practice"] == current["practice"]]
        return {
            "stage": "practice" if current["practice"] else "round",
            "round": current["token"],
            "rated": sum(row["score"] is not None for row in rounds_of_stage),
            "total": len(rounds_of_stage),
            "practice_rounds": sum(row["practice"] for row in rounds),
            "break_every": self.rules.break_every,
        }


def _choose_practice_pairs(pairs: dict[int, StimulusPair], n_rounds: int) -> list[int]:
    """Return pairs at even steps through the rows of the reference that has the most tests.

    In a ladder those rows go from best to worst, so the practice shows the range of quality. If no
    reference has enough tests, the steps go through all pairs.
    """
    ids_by_reference = defaultdict(list)
    for pair_id, pair in pairs.items():
        ids_by_reference[pair.reference.sound_key].append(pair_id)
    pair_ids = max(ids_by_reference.values(), key=len)
    if len(pair_ids) < n_rounds:
        pair_ids = list(pairs)
    return [pair_ids[round(index)] for index in np.linspace(0, len(pair_ids) - 1, n_rounds)]


def _add_rounds(
    sql: sqlite3.Connection, listener: int, pair_ids: list[int], *, practice: bool
) -> None:
    """Give the listener a round for each of these pairs, in random order."""
    shuffled = random.sample(pair_ids, len(pair_ids))
    sql.executemany(
        "INSERT INTO rounds (token, listener, pair, practice) VALUES (?, ?, ?, ?)",
        [(secrets.token_hex(16), listener, pair_id, practice) for pair_id in shuffled],
    )


def _end_rounds(sql: sqlite3.Connection, listener: int) -> None:
    sql.execute("UPDATE listeners SET stopped = 1 WHERE id = ?", (listener,))
    sql.execute("DELETE FROM rounds WHERE listener = ? AND score IS NULL", (listener,))


def _rounds_of(sql: sqlite3.Connection, listener: int) -> list[sqlite3.Row]:
    return sql.execute(
        "SELECT token, practice, score FROM rounds WHERE listener = ? ORDER BY id", (listener,)
    ).fetchall()


def _find_round(sql: sqlite3.Connection, listener: int, round_token: str) -> sqlite3.Row:
    row = sql.execute(
        "SELECT * FROM rounds WHERE listener = ? AND token = ?", (listener, round_token)
    ).fetchone()
    if row is None:
        raise NotFoundError
    return row


def _find_listener(sql: sqlite3.Connection, token: str) -> int:
    query = "SELECT id FROM listeners WHERE token_sha256 = ?"
    row = sql.execute(query, (_sha256(token),)).fetchone()
    if row is None:
        raise NotFoundError
    return row["id"]


def _sha256(token: str) -> str:
    """Only this digest is stored, so a copy of the database cannot be used to act as a listener."""
    return hashlib.sha256(token.encode()).hexdigest()
