import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from skpercept.experiment.listening._database import Database, stored_rules
from skpercept.experiment.listening._rounds import RoundManager
from skpercept.experiment.listening._rules import Rules
from skpercept.experiment.listening._stimuli import read_pairs
from tests.listening.support import query, write_ladder


@pytest.fixture
def clock():
    return SimpleNamespace(now=time.time())


@pytest.fixture
def open_manager(clock):
    def open_manager(table, **changes):
        database = Database(table.with_suffix(".sqlite"), create=True)
        rules = stored_rules(database.path).with_changes({"practice_rounds": 0} | changes)
        pairs = database.store_test(read_pairs(table), rules)
        return RoundManager(database, pairs, rules, clock=lambda: clock.now)

    return open_manager


def rate(manager, token, state):
    return manager.rate(token, state["round"], 50.0, (1, 1))


def finish(manager, token):
    state = manager.join(token, "")
    while "round" in state:
        state = rate(manager, token, state)
    return state


def counts(manager):
    rows = query(
        manager.database.path, "SELECT count(DISTINCT listener) FROM ratings GROUP BY pair"
    )
    return [count for (count,) in rows]


def test_the_defaults_follow_oh_et_al():
    rules = Rules()
    assert (rules.ratings_per_pair, rules.max_rounds) == (3, 200)
    assert (rules.practice_rounds, rules.break_every) == (3, 40)


@pytest.mark.parametrize(
    "rule",
    [
        {"max_rounds": 0},
        {"ratings_per_pair": 2.5},
        {"break_every": -1},
        {"idle_minutes": np.nan},
        {"as_scored": "no"},
    ],
)
def test_a_wrong_rule_is_named(rule):
    with pytest.raises(ValueError, match=next(iter(rule))):
        Rules(**rule)


def test_the_fewest_listeners_fill_the_test_exactly(tmp_path, open_manager):
    # 12 pairs x 3 = 4 listeners x 9, and 9 does not divide the 12 pairs evenly.
    manager = open_manager(write_ladder(tmp_path, n_clips=4), max_rounds=np.int64(9))
    states = {token: manager.join(token, "") for token in "abcd"}
    assert manager.join("e", "") == {"stage": "full"}
    for _ in range(9):
        states = {token: rate(manager, token, state) for token, state in states.items()}
    assert {state["stage"] for state in states.values()} == {"survey"}
    assert counts(manager) == [3] * 12


def test_each_listener_has_their_own_order(tmp_path, open_manager):
    manager = open_manager(write_ladder(tmp_path, n_clips=6))
    for token in "abc":
        manager.join(token, "")
    rounds = query(manager.database.path, "SELECT listener, pair FROM rounds ORDER BY id")
    orders = {tuple(pair for who, pair in rounds if who == listener) for listener in (1, 2, 3)}
    assert len(orders | {tuple(range(1, 19))}) == 4


def test_practice_spans_the_ladder_and_does_not_count(table, open_manager):
    manager = open_manager(table, practice_rounds=3)
    state, heard = manager.join("a", ""), []
    while state["stage"] == "practice":
        heard.append(manager.pair("a", state["round"]).condition)
        state = rate(manager, "a", state)
    assert sorted(heard) == ["harsh", "mild", "reference"]
    assert (state["rated"], state["total"], counts(manager)) == (0, 6, [])


def test_joining_twice_assigns_rounds_once(table, open_manager):
    manager = open_manager(table)
    assert manager.join("a", "") == manager.join("a", "")
    assert query(manager.database.path, "SELECT count(*) FROM rounds") == [(6,)]


def test_an_idle_listeners_pairs_go_to_others(table, open_manager, clock):
    manager = open_manager(table, ratings_per_pair=1)
    rate(manager, "a", manager.join("a", ""))
    clock.now += 14 * 60
    assert manager.join("b", "")["stage"] == "full"
    clock.now += 2 * 60
    assert finish(manager, "b")["rated"] == 5
    assert manager.state("a") == {"stage": "survey", "name": "", "rated": 1}
    assert counts(manager) == [1] * 6


def test_stopping_frees_pairs_for_those_still_listening(table, open_manager):
    manager = open_manager(table, ratings_per_pair=1, max_rounds=5)
    rate(manager, "a", manager.join("a", ""))
    assert manager.join("b", "")["total"] == 1
    assert manager.stop("a")["stage"] == "survey"
    assert finish(manager, "b")["rated"] == 5
    assert counts(manager) == [1] * 6


def test_a_late_rating_is_kept_and_spares_the_next_listener(table, open_manager, clock):
    manager = open_manager(table, ratings_per_pair=1)
    late = manager.join("a", "")
    clock.now += 3600
    on_screen = manager.pair("b", manager.join("b", "")["round"])
    both_hear_it = on_screen is manager.pair("a", late["round"])
    assert rate(manager, "a", late)["rated"] == 1
    finish(manager, "b")
    assert Counter(counts(manager)) == ({1: 5, 2: 1} if both_hear_it else {1: 6})


def test_a_returning_listener_never_repeats_a_pair_or_passes_the_limit(table, open_manager, clock):
    manager = open_manager(table, max_rounds=5)
    rate(manager, "a", rate(manager, "a", manager.join("a", "")))
    clock.now += 3600
    manager.join("b", "")
    state = manager.state("a")
    assert (state["rated"], state["total"]) == (2, 5)
    assert finish(manager, "a")["rated"] == 5
    assert counts(manager) == [1] * 5


def test_rules_are_kept_until_changed_and_then_apply_to_assigned_rounds(table, open_manager):
    open_manager(table, max_rounds=5, ratings_per_pair=7).join("a", "")
    assert open_manager(table).state("a")["total"] == 5
    manager = open_manager(table, max_rounds=2)
    assert manager.rules.ratings_per_pair == 7
    assert finish(manager, "a")["rated"] == 2


def test_every_pair_has_no_limit_on_rounds_or_listeners(table, open_manager, clock):
    open_manager(table, max_rounds=2, ratings_per_pair=1)
    manager = open_manager(table, every_pair=True)
    assert manager.state("a")["max_rounds"] == 6
    rate(manager, "a", manager.join("a", ""))
    clock.now += 3600
    assert [finish(manager, token)["rated"] for token in "bcda"] == [6] * 4
    assert counts(manager) == [4] * 6


@pytest.mark.parametrize("limit", ["max_rounds", "ratings_per_pair"])
def test_a_limit_is_refused_while_every_pair_holds(table, open_manager, limit):
    open_manager(table, every_pair=True)
    with pytest.raises(ValueError, match=f"{limit} does not apply .* --no-every-pair"):
        open_manager(table, **{limit: 2})
    assert not open_manager(table, every_pair=False, **{limit: 2}).rules.every_pair


def test_those_who_finished_are_asked_for_added_pairs_only(table, open_manager):
    manager = open_manager(table, every_pair=True)
    finish(manager, "a")
    rate(manager, "b", manager.join("b", ""))
    assert open_manager(table).state("a")["stage"] == "survey"
    manager = open_manager(write_ladder(table.parent, n_clips=3))
    states = [manager.state(token) for token in "ab"]
    assert [(state["rated"], state["total"]) for state in states] == [(6, 9), (1, 9)]
    assert [finish(manager, token)["rated"] for token in "ab"] == [9, 9]
