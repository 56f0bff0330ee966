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
    """A system's means over the clips that all systems have. They are None without any.

    Attributes
    ----------
    name : str
    n_clips : int
    distance : float or None
    interval : (low, high) or None
        The 95% interval of ``distance``. Two may overlap although the systems can be told apart,
        since that is judged clip by clip.
    level_db : float or None
        How much louder than the references it is, whether or not that counted.
    rating : float or None
        A refitted model's predicted rating.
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
        Best first.
    best : str or None
        The first system's name, if it can be told apart from every other.
    verdict : str
    gaps : list of Gap
        One for each pair of systems; none with fewer than five clips.
    clips : list of str
        The clips that all systems have.
    distances : array of shape (n_clips, n_systems)
    pairs : list of n_clips lists of n_systems (reference, test) paths
        Where a system has several tests for a clip, the worst.
    left_out : dict
        For each other clip, the systems that have no score for it.
    notes : list of str
        What was left out, and what else may mislead.
    scorer : Scorer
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
        return winner(self.gaps)

    @property
    def verdict(self) -> str:
        names = [system.name for system in self.systems]
        return _wording.verdict(names, self.distances, self.gaps)

    def to_dict(self) -> dict[str, object]:
        """What ``skpercept rank --json`` prints."""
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
        """A header and a row for each system, as text."""
        rated = any(system.rating is not None for system in self.systems)
        rows = [["system", "distance", "95% interval", "clips", "level (dB)", "rating"]]
        for name, n_clips, distance, interval, level_db, rating in self.systems:
            span = "-" if interval is None else "{:#.3g} to {:#.3g}".format(*interval)
            level = _number(level_db, "+z.1f")
            rows.append([name, _number(distance), span, str(n_clips), level, _number(rating)])
        return rows if rated else [row[:-1] for row in rows]

    def write_report(self, path: str | os.PathLike[str], *, title: str = "Ranking") -> None:
        """Write one self-contained HTML page. This needs the ``plot`` extra, and the audio."""
        from skpercept._reports import write_ranking

        write_ranking(path, self, title=title)

    def __repr__(self) -> str:
        title = f"Mean distance from the references, lowest first [{self.metric}]"
        return plain_table(title, self.table(), [*self.notes, self.verdict])


def _number(value: float | None, form: str = "#.4g") -> str:
    return "-" if value is None else format(value, form)
