"""The sentences of a ranking: its verdict, and the notes on the clips that were left out."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import first_few
from skpercept.ranking._statistics import MIN_CLIPS, Gap, winner

_MAX_REASONS_SHOWN = 8
_MAX_CLIPS_SHOWN = 10


def verdict(names: Sequence[str], distances: NDArray[np.float64], gaps: Sequence[Gap]) -> str:
    """Say which system is best, by how much, and which systems cannot be told apart.

    ``names`` and the columns of ``distances`` are in order, with the best system first.
    """
    if len(names) == 1:
        return "There is only one system, so nothing was compared."
    if not gaps:
        return (
            f"Too few clips to compare the systems. At least {MIN_CLIPS} must have a score for "
            f"every system, and the number that do is {len(distances)}."
        )
    lead = gaps[0]  # Between the first system and the second.
    second_mean = distances[:, 1].mean()
    share = lead.distance / second_mean if second_mean else 0.0
    margin = f"{lead.distance:.3g} ({share:.1%}) below {lead.worse}'s"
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
    ties = [f"{_listed(group, 'and')} cannot be told apart." for group in _tied_groups(names, gaps)]
    if not ties and len(names) > 2:
        return f"{opening} All can be told apart."
    return " ".join([opening, *ties])


def _tied_groups(names: Sequence[str], gaps: Sequence[Gap]) -> list[list[str]]:
    """Group the systems that cannot be told apart.

    Within a group, every two systems are tied. Every tie is inside some group. Groups may overlap,
    because a and b may be tied, and b and c too, although a and c are not.
    """
    ties = dict.fromkeys(frozenset((gap.better, gap.worse)) for gap in gaps if not gap.is_clear)
    groups: list[set[str]] = []
    for tie in ties:
        if any(tie <= group for group in groups):
            continue
        group = set(tie)
        for name in names:
            if all(frozenset((name, member)) in ties for member in group):
                group.add(name)
        groups.append(group)
    return [[name for name in names if name in group] for group in groups]


def left_out_notes(left_out: Mapping[str, Sequence[str]], n_kept: int) -> list[str]:
    """Say how many clips were left out, and list them by the systems that have no score."""
    if not left_out:
        return []
    clips_by_systems: dict[str, list[str]] = {}
    for clip, systems in left_out.items():
        clips_by_systems.setdefault(_listed(systems, "or"), []).append(clip)
    reasons = sorted(clips_by_systems.items(), key=lambda reason: len(reason[1]), reverse=True)
    if other_clips := [clip for _, clips in reasons[_MAX_REASONS_SHOWN:] for clip in clips]:
        reasons = [*reasons[:_MAX_REASONS_SHOWN], ("other systems", other_clips)]

    n_clips = len(left_out) + n_kept
    notes = [f"Left out {len(left_out)} of {n_clips} clips, which some systems lack."]
    for names, clips in reasons:
        notes.append(
            f"{len(clips)} with no score for {names}: {first_few(clips, _MAX_CLIPS_SHOWN)}."
        )
    if len(left_out) > n_kept:
        notes.append(
            "To keep more clips, rank fewer systems. With a table, choose them with --condition."
        )
    return notes


def _listed(names: Sequence[str], conjunction: str) -> str:
    """Join names as a sentence does: "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last
