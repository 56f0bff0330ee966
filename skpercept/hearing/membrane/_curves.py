"""Measured gain curves of the basilar membrane: the packaged table, or a user's."""

import csv
import os
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

DB_PER_NEPER = 20 / np.log(10)
_LARGEST_FILE_BYTES = 1 << 20
_WIDEST_OFFSET = 4096


class GainCurves(NamedTuple):
    """The gain at one place on the membrane, for tones of several levels and frequencies.

    Attributes
    ----------
    levels_db : array of shape (n_levels,)
        The tones' levels in dB SPL, increasing.
    offsets : array of shape (n_offsets,)
        The tone's band minus the band of the place: consecutive integers that include 0.
    gains : array of shape (n_levels, n_offsets)
        In mm/s/Pa, with the baseline not yet subtracted.
    baseline : float, default=0.2
        The gain at every other offset, in mm/s/Pa.
    """

    levels_db: NDArray[np.float64]
    offsets: NDArray[np.int64]
    gains: NDArray[np.float64]
    baseline: float = 0.2


CurvesLike: TypeAlias = str | os.PathLike[str] | Sequence[ArrayLike] | None


class Membrane(NamedTuple):
    """The parameters of the response.

    Attributes
    ----------
    levels_db : array of shape (n_levels,)
        At least two, not decreasing. Of tied levels, the last one's curve holds at that level.
    offsets : array of shape (n_offsets,)
        The tone's band minus the band of the place: consecutive integers that include 0.
    exponents : array of shape (n_levels, n_offsets)
    base : float, default=10.0
    scales : array of shape (n_bands,) or float, default=1.0
        Positive factors on the pressures.
    baseline : float, default=0.2
        In mm/s/Pa.
    """

    levels_db: NDArray[np.float64]
    offsets: NDArray[np.int64]
    exponents: NDArray[np.float64]
    base: float = 10.0
    scales: NDArray[np.float64] | float = 1.0
    baseline: float = 0.2


def load_gain_curves(source: CurvesLike = None) -> GainCurves:
    """Return checked gain curves.

    Parameters
    ----------
    source : None, path, GainCurves or tuple, default=None
        None gives the packaged chinchilla curves. A path is a CSV file with the offsets in its
        first row and the levels in its first column. A tuple holds the fields of ``GainCurves``.

    Examples
    --------
    >>> curves = load_gain_curves()
    >>> curves.gains[curves.levels_db == 80, curves.offsets == 0]
    array([3.])
    """
    if source is None:
        return _checked(_packaged(), "The packaged gain curves")
    if isinstance(source, str | os.PathLike):
        with Path(source).open("rb") as file:
            content = file.read(_LARGEST_FILE_BYTES + 1)
        if len(content) > _LARGEST_FILE_BYTES:
            raise ValueError(f"{source} is over 1 MiB, too large for a table of gain curves.")
        return _checked(_parse(content, str(source)), str(source))
    return _checked(source, "gain_curves")


@cache
def _packaged() -> Sequence[ArrayLike]:
    return _parse((files("skpercept") / "data" / "gain_curves.csv").read_bytes(), "package")


def _parse(content: bytes, name: str) -> Sequence[ArrayLike]:
    rows: list[list[float]] = []
    reader = csv.reader(content.decode("utf-8-sig", errors="replace").splitlines())
    try:
        for cells in reader:
            if not "".join(cells).strip():
                continue
            if rows and len(cells) != len(rows[0]):
                raise ValueError(f"it has {len(cells)} cells and the header {len(rows[0])}")
            rows.append([float(cells[0]) if rows else 0.0, *map(float, cells[1:])])
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{name}, row {reader.line_num}: {error}.") from error
    if len(rows) < 2:
        raise ValueError(f"{name} needs a header of offsets, and a row of gains for each level.")
    table = np.array(rows)
    return table[1:, 0], table[0, 1:], table[1:, 1:]


def _checked(fields: Sequence[ArrayLike], name: str) -> GainCurves:
    try:
        given = GainCurves(*fields)  # type: ignore[arg-type]
        levels_db, offsets, gains, baseline = (np.array(field, np.float64) for field in given)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{name} must be None, a CSV file, or numbers: (levels_db, offsets, gains)."
        ) from error
    if levels_db.ndim != 1 or offsets.ndim != 1 or gains.shape != levels_db.shape + offsets.shape:
        raise ValueError(
            f"{name}: the gains need a row for each level and a column for each offset."
        )
    if not (levels_db.size and np.all(np.abs(levels_db) < 1000) and np.all(np.diff(levels_db) > 0)):
        raise ValueError(f"{name}: the levels must be increasing, in dB SPL.")
    if 0 not in offsets or np.any(np.diff(offsets) != 1) or len(offsets) > _WIDEST_OFFSET:
        raise ValueError(f"{name}: the offsets must be consecutive integers that include 0.")
    if baseline.ndim or not all(np.all((g > 1e-12) & (g < 1e12)) for g in (gains, baseline)):
        raise ValueError(f"{name}: every gain, and the baseline, must be positive and finite.")
    return GainCurves(levels_db, offsets.astype(np.int64), gains, float(baseline))
