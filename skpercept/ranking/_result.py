"""What ``rank`` returns."""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import plain_table
from skpercept.comparison import Scorer
from skpercept.ranking import _wording
from skpercept.ranking._statistics import Gap, winner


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
        compared clip by clip, so two whose intervals overlap may still be told apart.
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
        The files behind each distance. If a system has several tests for a clip, the worst.
    left_out : dict
        For each other clip, the systems that have no score for it.
    notes : list of str
        Sentences on what was left out, and on anything else that may make the order misleading.
    scorer : Scorer
        The scorer that gave the distances.
    """

    systems: list[RankedSystem]
    gaps: list[Gap]
    clips: list[str]
    distances: NDArray[np.float64]
    pairs: list[list[tuple[str, str]]]
    left_out: dict[str, list[str]]
    notes: list[str]
    scorer: Scorer

    @property
    def metric(self) -> str:
        """The metric's name."""
        return self.scorer.name

    @property
    def best(self) -> str | None:
        """The name of the first system if it can be told apart from all others, or else None."""
        return winner(self.gaps)

    @property
    def verdict(self) -> str:
        """Sentences that say which system is best, and which cannot be told apart."""
        names = [system.name for system in self.systems]
        return _wording.verdict(names, self.distances, self.gaps)

    def to_dict(self) -> dict[str, object]:
        """Return what ``skpercept rank --json`` prints."""
        return {
            "metric": self.metric,
            "systems": [system._asdict() for system in self.systems],
            "best": self.best,
            "verdict": self.verdict,
            "gaps": [gap._asdict() | {"is_clear": gap.is_clear} for gap in self.gaps],
            "left_out": self.left_out,
            "notes": self.notes,
        }

    def table(self) -> list[list[str]]:
        """Return the cells of the printed table: a header, and then a row for each system."""
        rows = [["system", "distance", "95% interval", "clips", "level (dB)"]]
        has_ratings = any(system.rating is not None for system in self.systems)
        if has_ratings:
            rows[0].append("rating")
        for system in self.systems:
            interval = "-"
            if system.interval is not None:
                low, high = system.interval
                interval = f"{low:#.3g} to {high:#.3g}"
            level = _number(system.level_db, "+z.1f")
            row = [system.name, _number(system.distance), interval, str(system.n_clips), level]
            if has_ratings:
                row.append(_number(system.rating))
            rows.append(row)
        return rows

    def write_report(self, path: str | os.PathLike[str], *, title: str = "Ranking") -> None:
        """Write the ranking as one self-contained HTML page, with plots and audio.

        This needs the ``plot`` extra, and it reads some of the audio files again.

        Parameters
        ----------
        path : path
            The file to write.
        title : str, default="Ranking"
            The heading of the page.
        """
        from skpercept._reports import write_ranking

        write_ranking(path, self, title=title)

    def __repr__(self) -> str:
        title = f"Mean distance from the references, lowest first [{self.metric}]"
        return plain_table(title, self.table(), [*self.notes, self.verdict])


def _number(value: float | None, format_spec: str = "#.4g") -> str:
    return "-" if value is None else format(value, format_spec)
