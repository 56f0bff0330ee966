"""A ranking in sentences."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import first_few
from skpercept.ranking._statistics import MIN_CLIPS, Gap, winner

_N_REASONS_SHOWN = 8


def verdict(names: Sequence[str], distances: NDArray[np.float64], gaps: Sequence[Gap]) -> str:
    """Which is best, by how much, and which cannot be told apart. The names are best first."""
    if len(names) == 1:
        return "There is only one system, so nothing was compared."
    if not gaps:
        return (
            f"Too few clips to compare the systems: all have a score for {len(distances)}, and "
            f"it takes at least {MIN_CLIPS}."
        )
    lead, next_mean = gaps[0], distances[:, 1].mean()
    margin = f"{lead.distance:.3g} ({lead.distance / (next_mean or 1):.1%}) below {lead.worse}'s"
    if winner(gaps) is not None:
        low, high = lead.interval
        opening = (
            f"{lead.better} is best: its mean distance is {margin}, with a 95% interval of "
            f"{low:.3g} to {high:.3g}."
        )
    elif lead.distance:
        opening = f"No clear winner, though {lead.better}'s mean distance is {margin}."
    else:
        opening = "No clear winner."
    ties = [f"{joined(group)} cannot be told apart." for group in _ties(names, gaps)]
    return " ".join([opening, *(ties or ["All can be told apart."] * (len(names) > 2))])


def _ties(names: Sequence[str], gaps: Sequence[Gap]) -> list[list[str]]:
    """Groups in which no two can be told apart, such that any two of that kind are in one."""
    tied = dict.fromkeys(frozenset(gap[:2]) for gap in gaps if not gap.is_clear)
    groups: list[set[str]] = []
    for two in tied:
        if not any(two <= group for group in groups):
            groups.append(group := set(two))
            for name in names:
                if all(frozenset((name, member)) in tied for member in group):
                    group.add(name)
    return [[name for name in names if name in group] for group in groups]


def left_out_notes(left_out: Mapping[str, Sequence[str]], n_kept: int) -> list[str]:
    """How many clips were left out, and which, for each set of systems that lacks them."""
    if not left_out:
        return []
    by_reason: dict[str, list[str]] = {}
    for clip, systems in left_out.items():
        by_reason.setdefault(joined(systems, "or"), []).append(clip)
    reasons = sorted(by_reason.items(), key=lambda reason: -len(reason[1]))
    notes = [
        f"Left out {len(left_out)} of {len(left_out) + n_kept} clips, which some systems lack."
    ]
    notes += [
        f"{len(clips)} with no score for {systems}: {first_few(clips, 10)}."
        for systems, clips in reasons[:_N_REASONS_SHOWN]
    ]
    if others := [clip for _, clips in reasons[_N_REASONS_SHOWN:] for clip in clips]:
        notes.append(f"{len(others)} with no score for other systems: {first_few(others, 10)}.")
    if len(left_out) > n_kept:
        notes.append("To keep more, rank fewer systems; --condition chooses among a table's.")
    return notes


def joined(names: Sequence[str], word: str = "and") -> str:
    """Names as a sentence lists them."""
    return f" {word} ".join([", ".join(names[:-1]), names[-1]][len(names) == 1 :])
