import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from skpercept.experiment.listening._database import Database
from skpercept.experiment.listening._dealer import Dealer
from skpercept.experiment.listening._register import register, stored_rules
from skpercept.experiment.listening._rules import Rules
from skpercept.experiment.listening._stimuli import read_pairs
from tests.listening.support import query, write_ladder


@pytest.fixture
def clock():
    return SimpleNamespace(now=time.time())


@pytest.fixture
def open_dealer(clock):
    def open_dealer(table, **changes):
        database = Database(table.with_suffix(".sqlite"), create=True)
        rules = stored_rules(database.path).changed({"practice_rounds": 0} | changes)
        pairs = register(database, read_pairs(table), rules)
        return Dealer(database, pairs, rules, clock=lambda: clock.now)

    return open_dealer


def rate(dealer, token, state):
    return dealer.rate(token, state["round"], 50.0, (1, 1))


def finish(dealer, token):
    state = dealer.join(token, "")
    while "round" in state:
        state = rate(dealer, token, state)
    return state


def counts(dealer):
    rows = query(dealer.database.path, "SELECT count(DISTINCT listener) FROM ratings GROUP BY pair")
    return [count for (count,) in rows]


def test_defaults_are_the_papers():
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


def test_the_fewest_listeners_fill_the_test_exactly(tmp_path, open_dealer):
    # 12 pairs x 3 = 4 listeners x 9, and hands of 9 do not divide the pairs evenly.
    dealer = open_dealer(write_ladder(tmp_path, n_clips=4), max_rounds=np.int64(9))
    states = {token: dealer.join(token, "") for token in "abcd"}
    assert dealer.join("e", "") == {"stage": "full"}
    for _ in range(9):
        states = {token: rate(dealer, token, state) for token, state in states.items()}
    assert {state["stage"] for state in states.values()} == {"survey"}
    assert counts(dealer) == [3] * 12


def test_each_listener_has_their_own_order(tmp_path, open_dealer):
    dealer = open_dealer(write_ladder(tmp_path, n_clips=6))
    for token in "abc":
        dealer.join(token, "")
    rounds = query(dealer.database.path, "SELECT listener, pair FROM rounds ORDER BY id")
    orders = {tuple(pair for who, pair in rounds if who == listener) for listener in (1, 2, 3)}
    assert len(orders | {tuple(range(1, 19))}) == 4


def test_practice_spans_the_ladder_and_does_not_count(table, open_dealer):
    dealer = open_dealer(table, practice_rounds=3)
    state, heard = dealer.join("a", ""), []
    while state["stage"] == "practice":
        heard.append(dealer.pair("a", state["round"]).condition)
        state = rate(dealer, "a", state)
    assert sorted(heard) == ["harsh", "mild", "reference"]
    assert (state["rated"], state["total"], counts(dealer)) == (0, 6, [])


def test_joining_twice_deals_one_hand(table, open_dealer):
    dealer = open_dealer(table)
    assert dealer.join("a", "") == dealer.join("a", "")
    assert query(dealer.database.path, "SELECT count(*) FROM rounds") == [(6,)]


def test_an_idle_listeners_pairs_are_dealt_again(table, open_dealer, clock):
    dealer = open_dealer(table, ratings_per_pair=1)
    rate(dealer, "a", dealer.join("a", ""))
    clock.now += 14 * 60
    assert dealer.join("b", "")["stage"] == "full"
    clock.now += 2 * 60
    assert finish(dealer, "b")["rated"] == 5
    assert dealer.state("a") == {"stage": "survey", "name": "", "rated": 1}
    assert counts(dealer) == [1] * 6


def test_stopping_frees_pairs_for_those_still_listening(table, open_dealer):
    dealer = open_dealer(table, ratings_per_pair=1, max_rounds=5)
    rate(dealer, "a", dealer.join("a", ""))
    assert dealer.join("b", "")["total"] == 1
    assert dealer.stop("a")["stage"] == "survey"
    assert finish(dealer, "b")["rated"] == 5
    assert counts(dealer) == [1] * 6


def test_a_late_rating_is_kept_and_spares_the_next_listener(table, open_dealer, clock):
    dealer = open_dealer(table, ratings_per_pair=1)
    late = dealer.join("a", "")
    clock.now += 3600
    on_screen = dealer.pair("b", dealer.join("b", "")["round"])
    both_hear_it = on_screen is dealer.pair("a", late["round"])
    assert rate(dealer, "a", late)["rated"] == 1
    finish(dealer, "b")
    assert Counter(counts(dealer)) == ({1: 5, 2: 1} if both_hear_it else {1: 6})


def test_a_returning_listener_never_repeats_a_pair_or_passes_the_limit(table, open_dealer, clock):
    dealer = open_dealer(table, max_rounds=5)
    rate(dealer, "a", rate(dealer, "a", dealer.join("a", "")))
    clock.now += 3600
    dealer.join("b", "")
    state = dealer.state("a")
    assert (state["rated"], state["total"]) == (2, 5)
    assert finish(dealer, "a")["rated"] == 5
    assert counts(dealer) == [1] * 5


def test_rules_are_kept_until_changed_and_then_apply_to_dealt_hands(table, open_dealer):
    open_dealer(table, max_rounds=5, ratings_per_pair=7).join("a", "")
    assert open_dealer(table).state("a")["total"] == 5
    dealer = open_dealer(table, max_rounds=2)
    assert dealer.rules.ratings_per_pair == 7
    assert finish(dealer, "a")["rated"] == 2


def test_every_pair_has_no_limit_on_rounds_or_listeners(table, open_dealer, clock):
    open_dealer(table, max_rounds=2, ratings_per_pair=1)
    dealer = open_dealer(table, every_pair=True)
    assert dealer.state("a")["max_rounds"] == 6
    rate(dealer, "a", dealer.join("a", ""))
    clock.now += 3600
    assert [finish(dealer, token)["rated"] for token in "bcda"] == [6] * 4
    assert counts(dealer) == [4] * 6


@pytest.mark.parametrize("limit", ["max_rounds", "ratings_per_pair"])
def test_a_limit_is_refused_while_every_pair_holds(table, open_dealer, limit):
    open_dealer(table, every_pair=True)
    with pytest.raises(ValueError, match=f"{limit} does not apply .* --no-every-pair"):
        open_dealer(table, **{limit: 2})
    assert not open_dealer(table, every_pair=False, **{limit: 2}).rules.every_pair


def test_those_who_finished_are_asked_for_added_pairs_only(table, open_dealer):
    dealer = open_dealer(table, every_pair=True)
    finish(dealer, "a")
    rate(dealer, "b", dealer.join("b", ""))
    assert open_dealer(table).state("a")["stage"] == "survey"
    dealer = open_dealer(write_ladder(table.parent, n_clips=3))
    states = [dealer.state(token) for token in "ab"]
    assert [(state["rated"], state["total"]) for state in states] == [(6, 9), (1, 9)]
    assert [finish(dealer, token)["rated"] for token in "ab"] == [9, 9]
