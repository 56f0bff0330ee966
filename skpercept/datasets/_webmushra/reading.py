"""Joining the results and the config into ratings of files, and reporting what is left out."""

import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from statistics import fmean
from urllib.parse import unquote, urlsplit

import numpy as np

from skpercept._utils import first_few
from skpercept.datasets import _screening
from skpercept.datasets._cells import (
    WEBMUSHRA_ROLES,
    columns_with_role,
    is_file,
    to_label,
    to_path,
    without_typing_slips,
)
from skpercept.datasets._ratings import Ratings, read_scores
from skpercept.datasets._tables import Row, Table, read_table
from skpercept.datasets._webmushra.config import Config, find_pages, find_training, read_config
from skpercept.datasets._webmushra.results import (
    GENERATED_ANCHOR,
    HIDDEN_REFERENCE,
    Slider,
    SliderFinder,
    SliderRating,
    Vote,
    group_by_listener,
    list_ratings,
    list_sliders,
    spell,
)

# These bound the search for audio files that have been moved.
_MAX_LOST_FOLDERS = 20
_N_FILES_SAMPLED = 200


class _Report:
    """Collects what the user is told: how many ratings were left out and why, and other remarks."""

    def __init__(self) -> None:
        self.n_left_out: Counter[str] = Counter()
        self.remarks: list[str] = []
        self._examples: dict[str, dict[str, None]] = defaultdict(dict)

    def leave_out(self, reason: str, example: str | None = None, count: int = 1) -> None:
        """Count ratings that are not used. ``example`` names their page, stimulus or listener."""
        self.n_left_out[reason] += count
        if example is not None:
            self._examples[reason][example[:80]] = None

    def __str__(self) -> str:
        lines = []
        for reason, count in self.n_left_out.items():
            line = f"Left out {_counted(count, 'rating')} of {reason}"
            examples = list(self._examples[reason])
            lines.append(f"{line}: {first_few(examples)}" if examples else line)
        return "".join(f"\n  {line}" for line in lines + self.remarks)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def read_webmushra(
    path: str | os.PathLike[str],
    config_path: str | os.PathLike[str],
    *,
    scale: Sequence[float] | None,
    screen: bool,
    skip_pages: Sequence[str] | None,
    audio_root: str | os.PathLike[str] | None,
    encoding: str | None,
) -> Ratings:
    """Return one rating for each listener and pair, and warn of what was used and what was not."""
    table = read_table(path, encoding=encoding, roles=WEBMUSHRA_ROLES)
    config, report = read_config(config_path), _Report()
    if skip_pages is None:
        sliders = list_sliders(config.pages, find_training(config.pages), "training pages")
    else:
        sliders = list_sliders(config.pages, find_pages(config, skip_pages), "skipped pages")
    finder = SliderFinder(sliders)

    all_ratings = list(list_ratings(table, finder.is_slider))
    ratings = _select_test(all_ratings, table, config, report)
    ratings = _select_config(ratings, config, report)
    listeners = _match_to_sliders(ratings, finder, report)
    _remark_on_ampersands(sliders, listeners, report)
    listeners = _drop_unusable_votes(listeners, report)
    if not any(vote.slider.pair for votes in listeners for vote in votes):
        raise ValueError(f"{table.name} has no rating that can be used with {config.name}{report}")

    targets, scale = _read_targets(table, listeners, (0, 100) if scale is None else scale)
    listeners = _screen_listeners(listeners, targets, report, exclude=screen)
    if not listeners:
        raise ValueError(f"{table.name}: no listener passes the screening{report}")

    by_position = {vote.slider.position: vote.slider for votes in listeners for vote in votes}
    rated_sliders = [by_position[position] for position in sorted(by_position)]
    _remark_on_repeated_pairs(rated_sliders, report)
    warnings.warn(
        f"{table.name}: using {sum(map(len, listeners))} of {len(all_ratings)} ratings, from "
        f"{_counted(len(listeners), 'listener')}{report}",
        stacklevel=3,
    )
    files = _locate_audio(
        list(dict.fromkeys(url for slider in rated_sliders for url in slider.pair or ())),
        config=Path(config_path).absolute(),
        results=table.folder,
        audio_root=None if audio_root is None else Path(audio_root).absolute(),
    )
    return _as_ratings(listeners, rated_sliders, targets, files, scale, dict(report.n_left_out))


def _select_test(
    ratings: list[SliderRating], table: Table, config: Config, report: _Report
) -> list[SliderRating]:
    """Keep the ratings that have the config's ``testId``, or none.

    Tests that share a results file often have the same page ids, so those cannot tell them apart.
    """
    found = list(dict.fromkeys(rating.test_id for rating in ratings if to_label(rating.test_id)))
    ours = _matching_test_ids(config.test_id, found)
    if found and not ours:
        distinct = {
            without_typing_slips(to_label(test_id)): repr(test_id[:80]) for test_id in found
        }
        mismatch = (
            f"{config.name} has the testId {config.test_id!r}, but the results are of "
            f"{first_few(list(distinct.values()))}"
        )
        if len(distinct) > 1:
            raise ValueError(f"{table.name}: {mismatch}. Give the config of one of them")
        report.remarks.append(f"Check that the config is the right one: {mismatch}")
        return ratings
    others = set(found) - ours
    for rating in ratings:
        if rating.test_id in others:
            report.leave_out("other tests", repr(rating.test_id))
    return [rating for rating in ratings if rating.test_id not in others]


def _matching_test_ids(test_id: str, found: list[str]) -> set[str]:
    """Return those of the results' test ids that are the closest spelling of the config's."""
    posted = spell(test_id, evaluated=False, posted=True, retyped=False)
    if posted != test_id and posted in found:
        return {test_id, posted}
    if same := {
        name
        for name in found
        if without_typing_slips(to_label(name)) == without_typing_slips(test_id)
    }:
        return same

    def loosely(name: str, *, evaluated: bool = False) -> str:
        return without_typing_slips(spell(name, evaluated=evaluated, posted=True, retyped=True))

    spellings = {loosely(test_id), loosely(test_id, evaluated=True)}
    return {name for name in found if loosely(name) in spellings}


def _select_config(
    ratings: list[SliderRating], config: Config, report: _Report
) -> list[SliderRating]:
    """Keep the ratings from this config's MUSHRA pages, as far as pymushra's export tells."""
    names = {path: PurePosixPath(path).name for path in {each.config_path for each in ratings}}
    own_name, found = Path(config.name).name, set(names.values()) - {""}
    if len(found) > 1 and own_name not in found:
        report.remarks.append(
            f"The results come from several configs ({first_few(sorted(found))}), and all are read "
            f"as if they came from {own_name}. Give one of those to use only its ratings"
        )
    kept = []
    for rating in ratings:
        if own_name in found and names[rating.config_path] not in (own_name, ""):
            report.leave_out("other configs", repr(rating.config_path))
        elif rating.page_type and "mushra" not in rating.page_type.lower():
            report.leave_out("pages that are not MUSHRA pages", repr(rating.page_id))
        else:
            kept.append(rating)
    return kept


def _match_to_sliders(
    ratings: list[SliderRating], finder: SliderFinder, report: _Report
) -> list[list[Vote]]:
    """Return each listener's votes on the sliders of the config."""
    sliders_named = finder.match(Counter((rating.page_id, rating.stimulus) for rating in ratings))
    matched = []
    for rating in ratings:
        if (rating.page_id, rating.stimulus) in sliders_named:
            matched.append(rating)
        elif finder.is_page(rating.page_id):
            example = f"{rating.stimulus!r} on {rating.page_id!r}"
            report.leave_out("stimuli that are not in the config", example)
        else:
            report.leave_out("pages that are not in the config", repr(rating.page_id))
    listeners = group_by_listener(matched, sliders_named)
    if n_repeated := len(matched) - sum(map(len, listeners)):
        report.leave_out("sessions that were sent again", count=n_repeated)
    return listeners


def _remark_on_ampersands(
    sliders: list[Slider], listeners: list[list[Vote]], report: _Report
) -> None:
    """Explain why names with "&" have no ratings.

    In a form that is not escaped, "&" ends the field. The server then gets half a session, which
    it cannot parse.
    """
    names = {name for slider in sliders for name in (slider.page.id, slider.stimulus)}
    for votes in listeners:
        for _, slider in votes:
            names -= {slider.page.id, slider.stimulus}
    if unrated := sorted(repr(name[:80]) for name in names if "&" in name):
        report.remarks.append(
            f"There is no rating of {first_few(unrated)}. webMUSHRA fails to save any session that "
            "has '&' in a page id or a stimulus name, so rename these before more people listen"
        )


def _drop_unusable_votes(listeners: list[list[Vote]], report: _Report) -> list[list[Vote]]:
    """Keep the votes on pairs of files, and those on hidden references, which screening needs."""
    for votes in listeners:
        for _, slider in votes:
            if slider.reason in (HIDDEN_REFERENCE, GENERATED_ANCHOR):  # Every page has these.
                report.leave_out(slider.reason, repr(slider.stimulus))
            elif slider.reason is not None:
                report.leave_out(slider.reason, repr(slider.page.id))
    usable = (None, HIDDEN_REFERENCE)
    return [[vote for vote in votes if vote.slider.reason in usable] for votes in listeners]


def _read_targets(
    table: Table, listeners: list[list[Vote]], scale: Sequence[float]
) -> tuple[dict[int, float], tuple[float, float]]:
    """Return each vote's dissimilarity, by the number of its row, and the ends of the scale."""
    rows = [Row(rating.row_number, [rating.score]) for votes in listeners for rating, _ in votes]
    column = columns_with_role(table.header, "rating_score")[-1]
    scores = read_scores(replace(table, header=[table.header[column]]), rows, 0, scale)
    targets = {row.number: target for row, target in zip(rows, scores.target, strict=True)}
    return targets, scores.scale


def _screen_listeners(
    listeners: list[list[Vote]], targets: dict[int, float], report: _Report, *, exclude: bool
) -> list[list[Vote]]:
    """Return each listener's votes on pairs. With ``exclude``, drop those who fail screening."""
    kept, n_failed, n_unscreened = [], 0, 0
    for votes in listeners:
        votes_on_pairs = [vote for vote in votes if vote.slider.pair]
        if not votes_on_pairs:
            continue
        hidden_scores = [
            100 - targets[rating.row_number]
            for rating, slider in votes
            if slider.reason == HIDDEN_REFERENCE and slider.stimulus == "reference"
        ]
        _, fails = _screening.screen(hidden_scores)
        n_unscreened += not hidden_scores
        n_failed += fails
        if fails and exclude:
            # A listener is named by a row, because the questionnaire can hold personal data.
            example = f"the one in row {votes[0].rating.row_number}"
            reason = f"listeners who {_screening.FAILS_SCREENING}"
            report.leave_out(reason, example, len(votes_on_pairs))
        else:
            kept.append(votes_on_pairs)
    if exclude and n_unscreened:
        report.remarks.append(
            f"{_counted(n_unscreened, 'listener')} rated no hidden reference, and could not be "
            "screened"
        )
    if n_failed and not exclude:
        report.remarks.append(
            f"{n_failed} of the listeners {_screening.FAILS_SCREENING}. To leave them out, use "
            "--screen, or screen=True in Python"
        )
    return kept


def _remark_on_repeated_pairs(sliders: list[Slider], report: _Report) -> None:
    pages_of_pair = defaultdict(set)
    for slider in sliders:
        pages_of_pair[slider.pair].add(id(slider.page))
    if n_repeated := sum(len(pages) > 1 for pages in pages_of_pair.values()):
        subject = "1 pair is" if n_repeated == 1 else f"{n_repeated} pairs are"
        report.remarks.append(
            f"{subject} on several pages, and those ratings are averaged. If the pages ask "
            "different questions, skip some with --skip-page, or skip_pages= in Python"
        )


def _as_ratings(
    listeners: list[list[Vote]],
    sliders: list[Slider],
    targets: dict[int, float],
    files: dict[str, str],
    scale: tuple[float, float],
    left_out: dict[str, int],
) -> Ratings:
    """Return a row for each pair and listener, with the pairs in the config's order.

    A listener who rated a pair on several pages counts once, with the mean of those ratings.
    """
    pair_at: dict[int, tuple[str, str]] = {}
    stimuli: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    first_page_ids: dict[str, str] = {}
    for slider in sliders:
        assert slider.pair is not None  # The votes on other sliders have been left out.
        reference, test = (files[url] for url in slider.pair)
        pair_at[slider.position] = reference, test
        stimuli[reference, test][slider.stimulus] = None
        first_page_ids.setdefault(reference, slider.page.id)
    # A group is named after the first page of its reference, unless that id is empty or would
    # also name another group. Then it is named after the reference's file.
    n_uses = Counter(first_page_ids.values())
    groups = {
        reference: page_id if page_id and n_uses[page_id] == 1 else reference
        for reference, page_id in first_page_ids.items()
    }
    rated: dict[tuple[str, str], dict[int, list[float]]]
    rated = {pair: defaultdict(list) for pair in stimuli}
    for listener, votes in enumerate(listeners):
        for rating, slider in votes:
            rated[pair_at[slider.position]][listener].append(targets[rating.row_number])
    pairs, means = [], []
    for pair, by_listener in rated.items():
        for listener_targets in by_listener.values():
            pairs.append(pair)
            means.append(fmean(listener_targets))
    return Ratings(
        pairs=pairs,
        target=np.array(means),
        scale=scale,
        target_sd=None,
        n_listeners=np.ones(len(pairs), dtype=int),
        groups=[groups[reference] for reference, _ in pairs],
        conditions=["; ".join(stimuli[pair]) for pair in pairs],
        columns={},
        left_out=left_out,
    )


def _locate_audio(
    urls: Collection[str], *, config: Path, results: Path, audio_root: Path | None
) -> dict[str, str]:
    """Return the absolute path for each audio address of a config.

    The addresses start at webMUSHRA's web root, but the files may have been moved since. Several
    places are tried, and the one that has the most files is used for all of them.
    """
    parts = {url: _path_parts(url) for url in urls}
    places = _possible_places(list(parts.values()), config, results, audio_root)
    # With thousands of files, most of the time would go on places that have none of them.
    sample = list(parts.values())[:: max(1, len(parts) // _N_FILES_SAMPLED)]
    promising = (
        place
        for place in places
        if place == places[0] or any(is_file(_path_in(place, each)) for each in sample)
    )
    best: dict[str, str] = {}
    fewest_missing: list[str] | None = None
    for place in promising:
        paths = {url: _path_in(place, parts[url]) for url in parts}
        missing = [path for path in paths.values() if not is_file(path)]
        if not missing:
            return paths
        if fewest_missing is None or len(missing) < len(fewest_missing):
            best, fewest_missing = paths, missing
    assert fewest_missing is not None  # The first place is always tried.
    warnings.warn(
        f"{len(fewest_missing)} of the {len(best)} audio files of {config.name} were not found, "
        f"such as {fewest_missing[0]}. Give the folder that its paths start from with "
        "--audio-root, or audio_root= in Python",
        stacklevel=4,
    )
    return best


def _possible_places(
    paths: list[tuple[str, ...]], config: Path, results: Path, audio_root: Path | None
) -> list[tuple[Path, int]]:
    """List the folders to try, each with the number of leading folders to drop from the paths."""
    if audio_root is not None:
        nearby = roots = [audio_root]
    else:
        configs = [folder for folder in config.parents if folder.name == "configs"]
        web_root = configs[0].parent if configs else config.parent
        nearby = [config.parent, config.parent.parent, results]
        roots = [web_root, *config.parents, results, *results.parents, Path(results.anchor)]
    places = [(root, 0) for root in roots]
    # Audio that was published without webMUSHRA has often lost the folders that all of its paths
    # start with, such as configs/resources.
    for n_lost in range(1, _MAX_LOST_FOLDERS + 1):
        if any(len(path) <= n_lost or path[:n_lost] != paths[0][:n_lost] for path in paths):
            break
        places += [(root, n_lost) for root in nearby]
    return list(dict.fromkeys(places))


def _path_parts(url: str) -> tuple[str, ...]:
    path = urlsplit(url).path if url.startswith(("http://", "https://")) else url
    return PurePosixPath(os.path.normpath(path).replace("\\", "/").lstrip("/")).parts


def _path_in(place: tuple[Path, int], parts: tuple[str, ...]) -> str:
    """Return a file's path in one of the places. Its "%xx" is decoded only if that finds it."""
    root, n_lost = place
    name = "/".join(parts[n_lost:])
    path = root / to_path(name, root)
    if "%" in name and not is_file(path):
        decoded = root / to_path(unquote(name), root)
        if is_file(decoded):
            path = decoded
    return os.path.normpath(path)
