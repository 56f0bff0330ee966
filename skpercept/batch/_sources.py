"""Grouping a batch's pairs into mixtures, and noticing sources that are swapped."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import PurePosixPath
from typing import NamedTuple, TypeAlias

from skpercept._utils import Message, first_few, printable
from skpercept.audio import is_pipe
from skpercept.batch._pairs import FilePair, Mixture
from skpercept.comparison import PairResult
from skpercept.datasets import SystemPair, stem_of

LAYOUT_EXAMPLES = {"folder": "s1/mixture.wav", "file": "song/vocals.wav"}
# More sources than this are taken as a sign of the wrong layout.
_MAX_SOURCES = 32
# Data sets keep the mixture and its noise beside the sources, under names such as "mixture" (MUSDB)
# or "mix_clean" and "noise" (LibriMix).
_SEPARATOR_INPUT_NAME = re.compile(r"mix(ture)?([\W_].*)?|noise", re.IGNORECASE)

# Looking for a swap means scoring more pairs, so it is limited to each system's few worst pairs,
# and to small mixtures.
_N_SUSPECTS_PER_SYSTEM = 2
_MAX_SOURCES_TO_CHECK = 6
# A pair with a higher similarity is too good to be two different sources.
_MAX_SUSPECT_SIMILARITY = 40
# Two tests look swapped if exchanging them leaves less than this share of their two distances. If
# both are copies of the mixture, the share is 1.
_SWAPPED_DISTANCE_SHARE = 0.7

# An error for each (system, mixture). The mixture is named after the whole path of the file that
# has no partner, so its name starts with the folder of references or with the folder of tests.
_MissingPartners: TypeAlias = dict[tuple[str, str], str]


class _Place(NamedTuple):
    """The names of the mixture and the source that a file belongs to."""

    mixture: str
    source: str


def without_separator_inputs(unpaired: Sequence[SystemPair], layout: str) -> list[SystemPair]:
    """Drop the references that are a separator's input and need no estimate, with one warning."""
    inputs = [files.reference for files in unpaired if is_separator_input(files, layout)]
    if inputs:
        message = (
            "These references have no estimate, and are named like a mixture or its noise, so they "
            f"do not count as sources: {first_few(list(dict.fromkeys(inputs)))}"
        )
        warnings.warn(printable(message), stacklevel=2)
    return [files for files in unpaired if not is_separator_input(files, layout)]


def is_separator_input(files: SystemPair, layout: str) -> bool:
    """Whether the reference is named like a mixture or its noise, and not like a source."""
    return _SEPARATOR_INPUT_NAME.fullmatch(_place(files.reference, layout).source) is not None


def missing_partners(unpaired: Sequence[SystemPair], layout: str) -> _MissingPartners:
    """Return an error for each mixture in which a system has a file without a partner.

    The right estimate of a source may be the file that is missing, or the one that is left over.
    An assignment of only the other files could then be wrong.
    """
    errors = {}
    for files in unpaired:
        if is_separator_input(files, layout):
            continue
        place = _place(files.reference or files.test, layout)
        errors[files.system, place.mixture] = (
            f"{files.error}. To find their order, a mixture needs one estimate for each source."
        )
    return errors


def into_mixtures(
    pairs: Sequence[FilePair], layout: str, errors: _MissingPartners
) -> list[FilePair]:
    """Return the pairs, each with its ``mixture``, and with a mixture's pairs next to each other.

    The systems' versions of one mixture follow each other, so that its sources are analysed once.
    """
    by_name: dict[str, list[FilePair]] = {}
    most_sources = 0
    for name, positions in _groups(pairs, layout):
        by_source: dict[str, FilePair] = {}
        for position in positions:
            pair = pairs[position]
            first = by_source.setdefault(_reference_place(pair, layout).source, pair)
            if (first.reference, first.test) != (pair.reference, pair.test):
                problem = (
                    f"{first.test} against {first.reference} and {pair.test} against "
                    f"{pair.reference} are the same source of one mixture. Keep only one of them."
                )
                raise ValueError(printable(problem))
        sources = sorted(by_source)
        if len(sources) > _MAX_SOURCES:
            problem = f"The mixture {name} would have {len(sources)} sources: {first_few(sources)}."
            raise _layout_error(problem, layout)
        most_sources = max(most_sources, len(sources))
        source_pairs = [_with_error(by_source[source], layout, errors) for source in sources]
        mixture = Mixture(printable(name), tuple(sources), tuple(source_pairs))
        members = [pairs[position]._replace(mixture=mixture) for position in positions]
        by_name.setdefault(name, []).extend(members)
    if most_sources < 2:
        raise _layout_error("No mixture has more than one source.", layout)
    # A row of a table that lacks a file name belongs to no mixture, but still gets its error.
    unnamed = [pair for pair in pairs if not (pair.reference and pair.test)]
    return [*chain.from_iterable(by_name.values()), *unnamed]


def _with_error(pair: FilePair, layout: str, errors: _MissingPartners) -> FilePair:
    for path in (pair.reference, pair.test):
        if error := errors.get((pair.system, _place(path, layout).mixture)):
            return pair._replace(error=error)
    return pair


def _layout_error(problem: str, layout: str) -> ValueError:
    other = "file" if layout == "folder" else "folder"
    return ValueError(
        f"{printable(problem)} The layout {layout!r} is for files such as "
        f"{LAYOUT_EXAMPLES[layout]}, and {other!r} is for files such as {LAYOUT_EXAMPLES[other]}."
    )


def _place(path: str, layout: str) -> _Place:
    """Read a file's mixture and source from its path.

    >>> _place("dev/s1/a_b.wav", "folder"), _place("dev/song/vocals.wav", "file")
    (_Place(mixture='dev/a_b', source='s1'), _Place(mixture='dev/song', source='vocals'))
    """
    stem = PurePosixPath(stem_of(path.replace("\\", "/")))
    if layout == "file":
        return _Place(str(stem.parent), stem.name)
    return _Place(str(stem.parent.parent / stem.name), stem.parent.name)


def _reference_place(pair: FilePair, layout: str) -> _Place:
    # For folders, ``clip`` is the path inside the folder of references, which gives the shortest
    # names. For a Kaldi list it is an id, which says nothing about the layout.
    is_inner_path = pair.clip and pair.reference.endswith(pair.clip)
    return _place(pair.clip if is_inner_path else pair.reference, layout)


def _groups(pairs: Sequence[FilePair], layout: str) -> Iterator[tuple[str, list[int]]]:
    """For each mixture and system, yield the mixture's name and the positions of its pairs."""
    groups: dict[tuple[str, str], list[int]] = {}
    for position, pair in enumerate(pairs):
        if pair.reference and pair.test:
            name = _reference_place(pair, layout).mixture
            groups.setdefault((name, pair.system), []).append(position)
    for (name, _), positions in groups.items():
        members = {pairs[position] for position in positions}
        if len({pair.reference for pair in members}) == len(members):
            yield name, positions
            continue
        # A table may list several systems without naming them. The tests' paths tell them apart.
        by_test: dict[str, list[int]] = {}
        for position in positions:
            test_place = _place(pairs[position].test, layout)
            by_test.setdefault(test_place.mixture, []).append(position)
        for same_system in by_test.values():
            yield name, same_system


class SwapCheck:
    """Looks for tests that are the estimates of each other's references.

    Call ``add`` with each pair and its result, and then ``notes``.
    """

    def __init__(self, pairs: Sequence[FilePair], layout: str | None) -> None:
        self._pairs, self._layout = pairs, layout
        self._suspects: dict[str, list[tuple[FilePair, PairResult]]] = {}

    def add(self, pair: FilePair, result: PairResult) -> None:
        """Keep the pair if it is among the worst of its system, and bad enough for a swap."""
        if result.distance is None or not _has_sound(result):
            return
        if result.similarity is None:
            is_suspect = result.alignment != "exact"
        else:
            is_suspect = result.similarity < _MAX_SUSPECT_SIMILARITY
        if is_suspect:
            suspects = self._suspects.setdefault(pair.system, [])
            suspects.append((pair, result))
            suspects.sort(key=lambda suspect: suspect[1].distance or 0, reverse=True)
            del suspects[_N_SUSPECTS_PER_SYSTEM:]

    def notes(self, score: Callable[[FilePair], PairResult]) -> list[Message]:
        """Return a note for each system that has swapped sources. ``score`` scores a lone pair."""
        notes: dict[str, Message] = {}
        for layout in [self._layout] if self._layout else LAYOUT_EXAMPLES:
            for suspect, members in self._suspects_in_mixtures(layout):
                if suspect.system in notes:
                    continue
                if partner := _swap_partner(suspect, members, score):
                    notes[suspect.system] = self._note(suspect, partner, layout)
        return list(notes.values())

    def _suspects_in_mixtures(self, layout: str) -> Iterator[tuple[FilePair, list[FilePair]]]:
        """Yield each suspect that may be a source in this layout, with the pairs of its mixture."""
        if not self._suspects:
            return
        names_by_sources: dict[frozenset[str], set[str]] = {}
        candidates = []
        for name, positions in _groups(self._pairs, layout):
            members = list(dict.fromkeys(self._pairs[position] for position in positions))
            if not 1 < len(members) <= _MAX_SOURCES_TO_CHECK:
                continue
            sources = frozenset(_reference_place(pair, layout).source for pair in members)
            names_by_sources.setdefault(sources, set()).add(name)
            for pair, result in self._suspects.get(members[0].system, []):
                if pair in members:
                    candidates.append((pair, result, members, sources))
        for pair, result, members, sources in candidates:
            # Any small folder looks like one mixture, and an ordinary batch should not pay for the
            # check. So without ``sources``, several mixtures must have these same names of sources,
            # or the test's waveform must have failed to match its reference's exactly.
            if self._layout or len(names_by_sources[sources]) > 1 or result.alignment != "exact":
                yield pair, members

    def _note(self, suspect: FilePair, partner: FilePair, layout: str) -> Message:
        statement = (
            f"The sources seem to be swapped: {suspect.test} and {partner.test} score much better "
            "against each other's references. Other mixtures may be swapped too."
        )
        options, arguments = "--any-order", "any_order=True"
        if self._layout is None:
            options, arguments = f"--sources {layout} {options}", f"sources={layout!r}, {arguments}"
        advice = f"If their order does not matter, add {options} ({arguments} in Python)."
        return Message(printable(statement), {"--any-order": advice})


def _has_sound(result: PairResult) -> bool:
    return result.level_db is not None and "silent-reference" not in result.finding_kinds


def _swap_partner(
    suspect: FilePair, members: list[FilePair], score: Callable[[FilePair], PairResult]
) -> FilePair | None:
    """Return the other pair of the mixture with which the suspect should exchange its test."""

    def distance(reference_of: FilePair, test_of: FilePair) -> float:
        pair = reference_of._replace(test=test_of.test, mixture=None)
        if any(map(is_pipe, pair.paths())):  # Opening a pipe again would wait for ever.
            return math.nan
        result = score(pair)
        return result.distance if result.distance is not None and _has_sound(result) else math.nan

    own = distance(suspect, suspect)
    others = {other: distance(other, suspect) for other in members if other != suspect}
    closer = [other for other in others if others[other] < _SWAPPED_DISTANCE_SHARE * own]
    if not closer:
        return None
    partner = min(closer, key=others.__getitem__)
    exchanged = others[partner] + distance(suspect, partner)
    is_swap = exchanged < _SWAPPED_DISTANCE_SHARE * (own + distance(partner, partner))
    return partner if is_swap else None
