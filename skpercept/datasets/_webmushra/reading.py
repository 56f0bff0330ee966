"""Results and config joined into ratings of files, with an account of what is left out."""

import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from skpercept._utils import first_few
from skpercept.datasets import _headers, _screening
from skpercept.datasets._cells import folded
from skpercept.datasets._ratings import Ratings
from skpercept.datasets._scales import read_scores
from skpercept.datasets._tables import Row, Table, read_table
from skpercept.datasets._webmushra.config import Config, find_pages, find_training, read_config
from skpercept.datasets._webmushra.dialect import SPELLINGS
from skpercept.datasets._webmushra.listeners import Vote, list_listeners
from skpercept.datasets._webmushra.results import Rating, list_ratings
from skpercept.datasets._webmushra.sliders import HIDDEN, Index, Slider, list_indexes
from skpercept.datasets._webmushra.web_root import locate_audio


class _Account:
    """For each reason to leave ratings out, their number and a few names; and other remarks."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.remarks: list[str] = []
        self._names: dict[str, dict[str, None]] = defaultdict(dict)

    def leave_out(self, reason: str, name: str | None = None, count: int = 1) -> None:
        self.counts[reason] += count
        if name is not None:
            self._names[reason][name[:80]] = None

    def __str__(self) -> str:
        lines = [
            f"Left out {count} rating{'s' * (count > 1)} of {reason}"
            + (f": {first_few(list(self._names[reason]))}" if self._names[reason] else "")
            for reason, count in self.counts.items()
        ]
        return "".join(f"\n  {line}" for line in lines + self.remarks)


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
    """One rating for each listener and pair. A warning says what was used and what was not."""
    table = read_table(path, encoding=encoding, roles=_headers.WEBMUSHRA, ragged=True)
    config, account = read_config(config_path), _Account()
    if skip_pages is None:
        indexes = list_indexes(config.pages, find_training(config.pages), "training pages")
    else:
        indexes = list_indexes(config.pages, find_pages(config, skip_pages), "skipped pages")
    every = list(list_ratings(table, set().union(*indexes)))
    ratings = _of_this_test(every, table, config, account)
    index = max(indexes, key=lambda index: sum((r.page, r.stimulus) in index for r in ratings))
    listeners = _usable_votes(ratings, index, account)
    if not any(vote.slider.pair for votes in listeners for vote in votes):
        raise ValueError(f"{table.name} has no rating that can be used with {config.name}{account}")

    rows = [Row(vote.rating.row, [vote.rating.score]) for votes in listeners for vote in votes]
    scores = read_scores(
        replace(table, header=["rating_score"]), rows, 0, (0, 100) if scale is None else scale
    )
    targets = {row.number: target for row, target in zip(rows, scores.target, strict=True)}
    kept = _screened(listeners, targets, account, exclude=screen)
    if not kept:
        raise ValueError(f"{table.name}: no listener passes the screening{account}")
    sliders = sorted({vote.slider.order: vote.slider for votes in kept for vote in votes}.values())
    pages = Counter(pair for pair, _ in {(slider.pair, id(slider.page)) for slider in sliders})
    if n_repeated := sum(n_pages > 1 for n_pages in pages.values()):
        account.remarks.append(
            f"{n_repeated} pairs are on several pages, which are averaged. If those pages ask "
            f"different questions, skip some with --skip-page, or skip_pages= in Python"
        )
    warnings.warn(
        f"{table.name}: using {sum(map(len, kept))} of {len(every)} ratings, from {len(kept)} "
        f"listener{'s' * (len(kept) > 1)}{account}",
        stacklevel=3,
    )
    files = locate_audio(
        list(dict.fromkeys(url for slider in sliders for url in slider.pair or ())),
        config=Path(config_path).absolute(),
        results=table.folder,
        audio_root=None if audio_root is None else Path(audio_root).absolute(),
    )
    return _by_listener(kept, sliders, targets, files, scores.scale, dict(account.counts))


def _of_this_test(
    ratings: list[Rating], table: Table, config: Config, account: _Account
) -> list[Rating]:
    """Tests that share a file often share their pages' ids too."""
    found = {folded(rating.test_id): rating.test_id for rating in ratings if rating.test_id}
    wanted = {folded(spell(config.test_id)) for spell in SPELLINGS}
    if found and wanted.isdisjoint(found):
        mismatch = (
            f"{config.name} has the testId {config.test_id!r}, but the results are of "
            f"{first_few([repr(test_id[:80]) for test_id in found.values()])}"
        )
        if len(found) > 1:
            raise ValueError(f"{table.name}: {mismatch}. Give the config of one of them")
        account.remarks.append(f"Check that the config is the right one: {mismatch}")
        return ratings
    exact = folded(config.test_id)
    ours = {"", exact} if exact in found else {"", *wanted}
    kept = []
    for rating in ratings:
        if folded(rating.test_id) in ours:
            kept.append(rating)
        else:
            account.leave_out("other tests", repr(rating.test_id))
    return kept


def _usable_votes(ratings: list[Rating], index: Index, account: _Account) -> list[list[Vote]]:
    """Each listener's votes on pairs of files and on hidden references."""
    known, page_ids = [], {page_id for page_id, _ in index}
    for rating in ratings:
        if (rating.page, rating.stimulus) in index:
            known.append(rating)
        elif rating.page in page_ids:
            name = f"{rating.stimulus!r} on {rating.page!r}"
            account.leave_out("stimuli that are not in the config", name)
        else:
            account.leave_out("pages that are not in the config", repr(rating.page))
    listeners = list_listeners(known, index)
    if n_repeats := len(known) - sum(map(len, listeners)):
        account.leave_out("sessions that were sent again", count=n_repeats)
    for _, slider in (vote for votes in listeners for vote in votes):
        if slider.reason is not None:
            is_general = slider.reason == HIDDEN or slider.reason.startswith("generated")
            name = repr(slider.stimulus if is_general else slider.page.id)
            account.leave_out(slider.reason, name)
    return [[v for v in votes if v.slider.reason in (None, HIDDEN)] for votes in listeners]


def _screened(
    listeners: list[list[Vote]], targets: dict[int, float], account: _Account, *, exclude: bool
) -> list[list[Vote]]:
    """The kept listeners' votes on pairs. The others are told by a row, never by their answers."""
    kept, n_failed, n_unscreened = [], 0, 0
    for votes in listeners:
        hidden = [
            100 - targets[rating.row]
            for rating, slider in votes
            if slider.reason == HIDDEN and slider.stimulus == "reference"
        ]
        on_pairs = [vote for vote in votes if vote.slider.pair]
        if not on_pairs:
            continue
        n_unscreened += not hidden
        n_failed += (fails := _screening.screen(hidden)[1])
        if fails and exclude:
            name = f"the one in row {votes[0].rating.row}"
            account.leave_out(f"listeners who {_screening.FAILS_SCREENING}", name, len(on_pairs))
        else:
            kept.append(on_pairs)
    if exclude and n_unscreened:
        account.remarks.append(f"Not screened, for want of hidden references: {n_unscreened}")
    if n_failed and not exclude:
        account.remarks.append(
            f"{n_failed} of the listeners {_screening.FAILS_SCREENING}. To leave them out, use "
            "--screen, or screen=True in Python"
        )
    return kept


def _by_listener(
    listeners: list[list[Vote]],
    sliders: list[Slider],
    targets: dict[int, float],
    files: dict[str, str],
    scale: tuple[float, float],
    left_out: dict[str, int],
) -> Ratings:
    """In the config's order. Whoever rated a pair several times counts once."""
    pairs = {s.order: (files[s.pair[0]], files[s.pair[1]]) for s in sliders if s.pair}
    names: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    clips: dict[str, str] = {}
    for slider in sliders:
        names[pairs[slider.order]][slider.stimulus] = None
        clips.setdefault(pairs[slider.order][0], slider.page.id)
    n_clips = Counter(clips.values())  # A page's id names its clip only if no other clip has it.
    groups = {
        file: label if label and n_clips[label] == 1 else file for file, label in clips.items()
    }
    rated: dict[tuple[str, str], dict[int, list[float]]] = {p: defaultdict(list) for p in names}
    for listener, votes in enumerate(listeners):
        for rating, slider in votes:
            rated[pairs[slider.order]][listener].append(targets[rating.row])
    rows = [(pair, fmean(each)) for pair in rated for each in rated[pair].values()]
    return Ratings(
        pairs=[pair for pair, _ in rows],
        target=np.array([target for _, target in rows]),
        scale=scale,
        target_sd=None,
        counts=np.ones(len(rows)),
        groups=[groups[pair[0]] for pair, _ in rows],
        conditions=["; ".join(names[pair]) for pair, _ in rows],
        columns={},
        left_out=left_out,
    )
