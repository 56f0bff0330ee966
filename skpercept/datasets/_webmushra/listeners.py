"""Whose ratings are whose."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from skpercept.datasets._webmushra.results import Rating
from skpercept.datasets._webmushra.sliders import Index, Slider


class Vote(NamedTuple):
    """A rating, and the slider that it was given on."""

    rating: Rating
    slider: Slider


def list_listeners(ratings: Sequence[Rating], index: Index) -> list[list[Vote]]:
    """Each session's votes, less those that it sent more than once.

    Without a uuid, sessions with the same answers are told apart by counting: the second rating
    of a slider is the second listener's.
    """
    has_uuids = len({rating.uuid for rating in ratings} - {""}) > 1  # One may be a placeholder.
    n_seen: Counter[Hashable] = Counter()
    sessions: dict[Hashable, dict[int, Vote]] = defaultdict(dict)
    for rating in ratings:
        who = rating.uuid if has_uuids and rating.uuid else rating.answers
        sliders = index[rating.page, rating.stimulus]
        turn, place = divmod(n_seen[who, rating.page, rating.stimulus], len(sliders))
        n_seen[who, rating.page, rating.stimulus] += 1
        # Going back from the last page stores every page again, so the last rating stands.
        session = sessions[who if isinstance(who, str) else (who, turn)]
        session[sliders[place].order] = Vote(rating, sliders[place])
    distinct: dict[Hashable, list[Vote]] = {}
    for key, session in sessions.items():
        votes = list(session.values())
        if all(vote.rating.time for vote in votes):  # No two people match to the millisecond.
            key = frozenset(vote.rating._replace(row=0) for vote in votes)
        distinct.setdefault(key, votes)
    return list(distinct.values())
