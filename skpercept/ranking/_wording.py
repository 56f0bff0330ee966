"""The sentences of a ranking: the parts of its verdict, and its notes.

A list of systems always starts with the closest one. Names are not quoted or escaped here.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import first_few
from skpercept.ranking._listeners import GapAgreement
from skpercept.ranking._statistics import MIN_CLIPS, Gap

# For each system, the clips that have each kind of finding.
_Findings: TypeAlias = Mapping[str, Mapping[str, Sequence[str]]]

_MAX_REASONS_SHOWN = 8
_MAX_CLIPS_SHOWN = 10
# The verdict calls an agreement below this little better than chance, which would give 0.5.
_NEAR_CHANCE_SHARE = 0.7
# Each completes the sentence "This system has ...".
_FINDINGS_IN_WORDS = {
    "extra-sound": "extra sound that is not scored",
    "missing-sound": "missing sound",
    "timing": "changed or uncertain timing",
    "channels": "channels that were mixed down or do not correspond",
    "unaligned": "audio that could not be lined up",
    "silent-reference": "a silent reference",
}


def closest_system(distances: NDArray[np.float64], gaps: Sequence[Gap]) -> str:
    """Say which system is closest to the references, and by how much."""
    n_clips, n_systems = distances.shape
    if n_systems == 1:
        return "There is only one system, so nothing was compared."
    if not gaps:
        return (
            f"Too few clips to compare the systems. At least {MIN_CLIPS} must have a score for "
            f"every system, and the number that do is {n_clips}."
        )
    lead = gaps[0]  # Between the first system and the second.
    if not lead.distance:
        return "No clear winner."
    first_mean = distances[:, 0].mean()
    share = f" ({lead.distance / first_mean:.1%})" if first_mean else ""
    margin = f"The mean distance of {lead.worse} is {lead.distance:.3g}{share} higher"
    if rivals := [gap.worse for gap in gaps if gap.better == lead.better and not gap.is_clear]:
        return (
            f"No clear winner. On average, {lead.better} is closest to the references, but its "
            f"lead over {_listed(rivals, 'and')} could be chance. {margin}."
        )
    low, high = lead.interval
    return (
        f"{lead.better} is closest to the references. {margin}, with a 95% interval of {low:.3g} "
        f"to {high:.3g}."
    )


def agreement_with_gap(agreement: GapAgreement | None) -> str:
    """Say how often listeners have agreed with a gap like that between the first two systems."""
    if agreement is None:
        return (
            "How often listeners agree with a difference of this size has not been measured for "
            "this metric with these options."
        )
    low, high = agreement.gap_range
    if high is None:
        size = f"more than {low:.0%}"
    else:
        size = f"{100 * low:.0f} to {high:.0%}" if low else f"less than {high:.0%}"
    text = (
        f"In public listening tests, when one version of a clip had a distance {size} higher than "
        f"another, listeners preferred the closer version in about {agreement.share:.0%} of cases"
    )
    text += ", which is little better than chance." if agreement.share < _NEAR_CHANCE_SHARE else "."
    text += " That figure is for single clips, and does not say how certain this ranking is."
    if agreement.in_sample:
        text += " The figure is optimistic, because those tests were used to tune the metric."
    return text


def listeners_favourite(names: Sequence[str], means: NDArray, scale: tuple[float, float]) -> str:
    """Say where the metric puts the system that the table's listeners rated best."""
    _, best = scale
    place = int(np.abs(means - best).round(9).argmin())  # Rounding keeps equal means tied.
    if place == 0:
        return f"The listeners in this table also rated {names[0]} best."
    return (
        f"The listeners in this table rated {names[place]} best, but the metric puts it in place "
        f"{place + 1} of {len(names)}."
    )


def cautions(findings: _Findings, n_clips: int) -> list[str]:
    """Name the systems that have a finding in a clip where some other system does not have it."""
    sentences = []
    for kind in _kinds(findings):
        clips_of = {name: set(by_kind.get(kind, ())) for name, by_kind in findings.items()}
        shared = set.intersection(*clips_of.values())
        apart = [
            f"{name} ({len(clips)} of {n_clips} clips)"
            for name, clips in clips_of.items()
            if clips != shared
        ]
        if apart:
            verb = "has" if len(apart) == 1 else "have"
            sentences.append(f"Caution: {_listed(apart, 'and')} {verb} {_in_words(kind)}.")
    return sentences


def finding_notes(findings: _Findings, n_clips: int) -> list[str]:
    """List the clips that have each kind of finding. Systems with the same clips share a note."""
    notes = []
    for kind in _kinds(findings):
        systems_by_clips: dict[tuple[str, ...], list[str]] = {}
        for name, by_kind in findings.items():
            if kind in by_kind:
                systems_by_clips.setdefault(tuple(by_kind[kind]), []).append(name)
        for clips, names in systems_by_clips.items():
            subject = _listed(names, "and") + (" has" if len(names) == 1 else " have")
            notes.append(
                f"{subject} {_in_words(kind)} in {len(clips)} of {n_clips} clips: "
                f"{first_few(clips, 3)}."
            )
    return notes


def _kinds(findings: _Findings) -> list[str]:
    return sorted({kind for by_kind in findings.values() for kind in by_kind})


def _in_words(kind: str) -> str:
    return _FINDINGS_IN_WORDS.get(kind, f"the finding '{kind}'")


def ties(names: Sequence[str], gaps: Sequence[Gap], n_clips: int) -> str:
    """Say which differences are not significant. It is empty if there is nothing more to say."""
    groups = _tied_groups(names, gaps)
    if not groups:
        return "Every difference in distance is statistically significant." if len(gaps) > 1 else ""
    phrases = [
        ("between " if len(group) == 2 else "among ") + _listed(group, "and") for group in groups
    ]
    return (
        f"With these {n_clips} clips, there is no statistically significant difference in distance "
        f"{', or '.join(phrases)}. These systems may still sound different."
    )


def _tied_groups(names: Sequence[str], gaps: Sequence[Gap]) -> list[list[str]]:
    """Group the systems that are tied, which means that their difference is not significant.

    Within a group, every two systems are tied. Every tie is inside some group. Groups may overlap,
    because a and b may be tied, and b and c too, although a and c are not.
    """
    tied = dict.fromkeys(frozenset((gap.better, gap.worse)) for gap in gaps if not gap.is_clear)
    groups: list[set[str]] = []
    for tie in tied:
        if any(tie <= group for group in groups):
            continue
        group = set(tie)
        for name in names:
            if all(frozenset((name, member)) in tied for member in group):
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
