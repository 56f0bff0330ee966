"""Grouping the ratings by listener."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from skpercept.datasets._webmushra.results import SliderRating
from skpercept.datasets._webmushra.sliders import Slider, SliderName


class Vote(NamedTuple):
    """A rating, together with the slider that it was given on."""

    rating: SliderRating
    slider: Slider


def group_by_listener(
    ratings: Sequence[SliderRating], sliders_named: dict[SliderName, list[Slider]]
) -> list[list[Vote]]:
    """Return each listener's votes, with at most one for each slider.

    A session id identifies a listener. Without one, listeners who gave the same answers to the
    questionnaire are told apart by counting: the second rating of a slider is the second
    listener's. Sliders that share a name take their ratings in turn.
    """
    # If all rows have the same id, it may be a placeholder for ids that were removed.
    has_session_ids = len({rating.session_id for rating in ratings} - {""}) > 1
    n_seen: Counter[Hashable] = Counter()
    sessions: dict[Hashable, dict[int, Vote]] = defaultdict(dict)
    for rating in ratings:
        is_identified = has_session_ids and rating.session_id
        sender = rating.session_id if is_identified else rating.answers
        sliders = sliders_named[rating.page_id, rating.stimulus]
        repetition, turn = divmod(n_seen[sender, sliders[0].position], len(sliders))
        n_seen[sender, sliders[0].position] += 1
        session = sessions[sender if is_identified else (sender, repetition)]
        # When a listener goes back from the last page, webMUSHRA stores every page again. The
        # later rating replaces the earlier one.
        session[sliders[turn].position] = Vote(rating, sliders[turn])
    return _without_copies(list(session.values()) for session in sessions.values())


def _without_copies(sessions: Iterable[list[Vote]]) -> list[list[Vote]]:
    """Keep one copy of a session that was sent several times.

    Copies are recognised by their times, which two listeners never share to the millisecond.
    """
    distinct: dict[Hashable, list[Vote]] = {}
    for position, votes in enumerate(sessions):
        ratings = [vote.rating._replace(row_number=0) for vote in votes]
        if ratings[0].from_pymushra:  # It makes a new session id for each copy.
            ratings = [rating._replace(session_id="") for rating in ratings]
        has_times = all(rating.time_ms for rating in ratings)
        distinct.setdefault(frozenset(ratings) if has_times else position, votes)
    return list(distinct.values())
