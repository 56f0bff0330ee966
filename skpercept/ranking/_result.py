"""What ``rank`` returns."""

import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import plain_table, write_atomically
from skpercept.batch import markdown_code, markdown_name, markdown_table
from skpercept.comparison import Scorer
from skpercept.ranking import _wording
from skpercept.ranking._listeners import GapAgreement, gap_agreement
from skpercept.ranking._statistics import Gap, bounded_interval, winner


class RankedSystem(NamedTuple):
    """One system's means over the clips that all systems have.

    Attributes
    ----------
    name : str
        The name of its folder, or its condition in a table.
    n_clips : int
        The number of those clips. If it is 0, the other values are None.
    distance : float or None
        The mean distance from the references.
    interval : (low, high) or None
        The 95% confidence interval of ``distance``, or None with fewer than two clips. Systems are
        compared clip by clip, so two whose intervals overlap may still differ significantly.
    level_db : float or None
        How much louder it is than the references, whether or not the levels were matched.
    rating : float or None
        The mean rating that a refitted model predicts.
    """

    name: str
    n_clips: int
    distance: float | None
    interval: tuple[float, float] | None
    level_db: float | None
    rating: float | None


class ListenerMean(NamedTuple):
    """The listeners' mean score for one system, over the clips that all systems have.

    Attributes
    ----------
    score : float
        The mean, on the listeners' own scale.
    interval : (low, high) or None
        Its 95% confidence interval over the clips, or None with fewer than two clips.
    """

    score: float
    interval: tuple[float, float] | None


class SourceSummary(NamedTuple):
    """One system's distances for one source, such as the vocals, over the ranked mixtures.

    Attributes
    ----------
    mean, median : float
        The mean and the median of the distances.
    n_mixtures : int
        The number of mixtures that have this source.
    """

    mean: float
    median: float
    n_mixtures: int


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """Systems in order of their mean distance. Printing it gives the table and the verdict.

    Attributes
    ----------
    systems : list of RankedSystem
        The system with the lowest mean distance comes first.
    gaps : list of Gap
        One for every two systems. It is empty if there are fewer than five clips.
    clips : list of str
        The clips that all systems have.
    distances : array of shape (n_clips, n_systems)
        The distances, in the order of ``clips`` and ``systems``.
    pairs : list of n_clips lists of n_systems (reference, test) paths
        The files that gave each distance. If a system has several tests for a clip, this is the
        worst of them.
    left_out : dict
        For each other clip, the systems that have no score for it.
    notes : list of str
        Sentences on what was left out, and on anything else that may make the order misleading.
    scorer : Scorer
        The scorer that gave the distances.
    clip_causes : list of n_clips lists of n_systems str or None
        The main cause of the distance in each of ``pairs``.
    findings : dict
        For each system's name, a dict from each kind of finding to the clips that have it.
    scale_ends : dict
        For each system's name, the number of clips whose predicted rating is at the "worst" and
        at the "best" end of the scale. An end that no clip reaches is left out.
    listener_scores : array of shape (n_clips, n_systems), or None
        The listeners' scores, if the table has them. They are in the order of ``distances``.
    listener_scale : (worst, best) or None
        The ends of the listeners' scale.
    inputs : list of (label, path)
        The folder of references and the folder of each system, or else the table.
    sources : dict
        For each system's name, a dict from the name of each source to its ``SourceSummary``. Those
        dicts are empty unless mixtures were ranked.
    mixtures : dict
        For each of ``pairs`` that is a source, all the pairs of its mixture, as they were assigned.
    """

    systems: list[RankedSystem]
    gaps: list[Gap]
    clips: list[str]
    distances: NDArray[np.float64]
    pairs: list[list[tuple[str, str]]]
    left_out: dict[str, list[str]]
    notes: list[str]
    scorer: Scorer
    clip_causes: list[list[str | None]] = field(default_factory=list)
    findings: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    scale_ends: dict[str, dict[str, int]] = field(default_factory=dict)
    listener_scores: NDArray[np.float64] | None = None
    listener_scale: tuple[float, float] | None = None
    inputs: list[tuple[str, str]] = field(default_factory=list)
    sources: dict[str, dict[str, SourceSummary]] = field(default_factory=dict)
    mixtures: dict[tuple[str, str], list[tuple[str, str]]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Give empty values to the fields that an earlier release did not pickle."""
        vars(self).update(clip_causes=[], findings={}, scale_ends={}, inputs=[])
        vars(self).update(sources={}, mixtures={})
        vars(self).update(state)

    @property
    def metric(self) -> str:
        """The metric's name."""
        return self.scorer.name

    @property
    def best(self) -> str | None:
        """The first system's name if it is significantly closer than all others, or else None."""
        return winner(self.gaps)

    @property
    def causes(self) -> dict[str, str]:
        """Each system's main cause, by its name.

        The clips are grouped by their own main cause, and the largest total distance decides.
        A system is left out if its distances are below 0.001, or if the metric names no causes.
        """
        main_causes = {}
        for index, system in enumerate(self.systems):
            totals: dict[str, float] = defaultdict(float)
            for clip, by_system in enumerate(self.clip_causes):
                if cause := by_system[index]:
                    totals[cause] += self.distances[clip, index]
            if totals:
                main_causes[system.name] = max(totals, key=totals.__getitem__)
        return main_causes

    @property
    def listeners(self) -> dict[str, ListenerMean]:
        """Each system's ``ListenerMean``, by its name. It is empty without listeners' scores."""
        if self.listener_scores is None or self.listener_scale is None:
            return {}
        return {
            system.name: ListenerMean(
                float(scores.mean()), bounded_interval(scores, self.listener_scale)
            )
            for system, scores in zip(self.systems, self.listener_scores.T, strict=True)
        }

    @property
    def agreement(self) -> GapAgreement | None:
        """How often listeners have agreed with a gap like that between the first two systems.

        It is None if there is no such gap, or if it has not been measured for this metric.
        """
        if not self._has_a_lead():
            return None
        return gap_agreement(self.metric, *self.distances[:, :2].mean(axis=0))

    @property
    def verdict(self) -> str:
        """Sentences that say which system is closest to the references, and how much that means."""
        return " ".join(self.verdict_parts())

    def verdict_parts(self, quote: Callable[[str], str] = str) -> list[str]:
        """Return the verdict as short paragraphs.

        Parameters
        ----------
        quote : callable, default=str
            A function that is applied to each system's name, for example to add markup.

        Returns
        -------
        paragraphs : list of str
            The closest system, any cautions, what listeners say, and the ties.
        """
        names = [quote(system.name) for system in self.systems]
        gaps = [gap._replace(better=quote(gap.better), worse=quote(gap.worse)) for gap in self.gaps]
        findings = {quote(name): by_kind for name, by_kind in self.findings.items()}
        parts = [_wording.closest_system(self.distances, gaps)]
        parts += _wording.cautions(findings, len(self.clips))
        if self._has_a_lead():
            parts.append(_wording.agreement_with_gap(self.agreement))
        if self.listener_scale is not None and len(names) > 1:
            means = np.array([mean.score for mean in self.listeners.values()])
            parts.append(_wording.listeners_favourite(names, means, self.listener_scale))
        if ties := _wording.ties(names, gaps, len(self.clips)):
            parts.append(ties)
        return parts

    def _has_a_lead(self) -> bool:
        """Whether the first two systems were compared, and their mean distances differ."""
        return bool(self.gaps) and self.gaps[0].distance > 0

    def to_dict(self) -> dict[str, object]:
        """Return what ``skpercept rank --json`` prints."""
        causes, agreement, scale = self.causes, self.agreement, self.listener_scale
        listeners = {name: mean._asdict() for name, mean in self.listeners.items()}
        systems = [
            {
                **system._asdict(),
                "cause": causes.get(system.name),
                "findings": self.findings.get(system.name, {}),
                "scale_ends": self.scale_ends.get(system.name, {}),
                "listeners": listeners.get(system.name),
                "sources": {
                    source: summary._asdict()
                    for source, summary in self.sources.get(system.name, {}).items()
                },
            }
            for system in self.systems
        ]
        return {
            "metric": self.metric,
            "systems": systems,
            "best": self.best,
            "verdict": self.verdict,
            "gaps": [gap._asdict() | {"is_clear": gap.is_clear} for gap in self.gaps],
            "left_out": self.left_out,
            "notes": self.notes,
            "agreement": agreement._asdict() if agreement else None,
            "listener_scale": {"worst": scale[0], "best": scale[1]} if scale else None,
        }

    def table(self) -> list[list[str]]:
        """Return the cells of the printed table: a header, and then a row for each system."""
        systems = self.systems
        columns = {
            "system": [system.name for system in systems],
            "distance": [_number(system.distance) for system in systems],
            "95% interval": [_interval(system.interval) for system in systems],
            "clips": [str(system.n_clips) for system in systems],
            "level (dB)": [_number(system.level_db, "+z.1f") for system in systems],
        }
        if any(system.rating is not None for system in systems):
            columns["rating"] = [_number(system.rating) for system in systems]
        if causes := self.causes:
            columns["main cause"] = [causes.get(system.name, "-") for system in systems]
        if self.listener_scale is not None:
            means, best = self.listeners.values(), self.listener_scale[1]
            columns[f"listeners ({best:g} is best)"] = [_number(mean.score) for mean in means]
            columns["their 95% interval"] = [_interval(mean.interval) for mean in means]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def source_table(self) -> list[list[str]]:
        """Return a header and a row for each system and source. It is empty without sources."""
        rows = [
            [f"{system}: {source}", _number(mean), _number(median), str(n_mixtures)]
            for system, by_source in self.sources.items()
            for source, (mean, median, n_mixtures) in by_source.items()
        ]
        return [["system and source", "mean", "median", "mixtures"], *rows] if rows else []

    def write_summary(self, path: str | os.PathLike[str]) -> None:
        """Write the verdict, the table and each system's worst clip as Markdown.

        Parameters
        ----------
        path : path
            The file to write.
        """
        header, *rows = self.table()
        blocks = [
            f"### Ranking by {markdown_name(self.metric)}",
            *self.verdict_parts(markdown_name),
            markdown_table(header, rows),
        ]
        if by_source := self.source_table():
            blocks.append(markdown_table(by_source[0], by_source[1:]))
        if self.clips:
            header = ["worst clip of each system", "distance", "main cause", "findings"]
            blocks.append(markdown_table(header, map(self._worst_clip_row, range(len(rows)))))
        # Notes hold the names of files, so they are written as code too.
        blocks += [f"- {markdown_code(note)}" for note in self.notes]
        write_atomically(path, "\n\n".join(blocks).encode() + b"\n")

    def _worst_clip_row(self, system: int) -> list[str]:
        worst = int(self.distances[:, system].argmax())
        name, clip = self.systems[system].name, self.clips[worst]
        cause = self.clip_causes[worst][system] if self.clip_causes else None
        kinds = [kind for kind, clips in self.findings.get(name, {}).items() if clip in clips]
        distance = _number(self.distances[worst, system])
        return [f"{name}: {clip}", distance, cause or "-", ", ".join(kinds) or "-"]

    def write_report(
        self, path: str | os.PathLike[str], *, title: str = "Ranking", command: str | None = None
    ) -> None:
        """Write the ranking as one self-contained HTML page, with plots and audio.

        This needs the ``plot`` extra, and it reads some of the audio files again.

        Parameters
        ----------
        path : path
            The file to write.
        title : str, default="Ranking"
            The heading of the page.
        command : str, default=None
            The command or the code that made the ranking, for the page to record.
        """
        from skpercept._reports import write_ranking

        write_ranking(path, self, title=title, command=command)

    def __repr__(self) -> str:
        title = f"Mean distance from the references, lowest first [{self.metric}]"
        closing_lines = [*self.notes, self.verdict]
        if by_source := self.source_table():
            sources = plain_table("The distances of each source", by_source, closing_lines)
            return f"{plain_table(title, self.table(), [])}\n{sources}"
        return plain_table(title, self.table(), closing_lines)


def _interval(interval: tuple[float, float] | None) -> str:
    if interval is None:
        return "-"
    # The format keeps zeros at the end, but it would write 100 as "100.".
    return " to ".join(f"{end:#.3g}".removesuffix(".") for end in interval)


def _number(value: float | None, format_spec: str = "#.4g") -> str:
    return "-" if value is None else format(value, format_spec)
