"""The parameters of the basilar membrane, and reading a table of measured gain curves."""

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
# Limits far beyond any real table. They keep a wrong file from causing overflow or a long wait.
_MAX_FILE_BYTES = 2**20
_MAX_N_OFFSETS = 4096
MAX_LEVEL_DB = 1000
_MIN_GAIN, _MAX_GAIN = 1e-12, 1e12  # In mm/s/Pa.


class GainCurves(NamedTuple):
    """The gain at one place on the membrane, for tones of several levels and frequencies.

    Attributes
    ----------
    levels_db : array of shape (n_levels,)
        The tones' levels in dB SPL, in increasing order.
    offsets : array of shape (n_offsets,)
        The tone's band minus the band to which the place is tuned. They are consecutive integers
        that include 0.
    gains : array of shape (n_levels, n_offsets)
        The gains in mm/s/Pa. The baseline is not subtracted.
    baseline : float, default=0.2
        The gain at all offsets outside the table, in mm/s/Pa.
    """

    levels_db: NDArray[np.float64]
    offsets: NDArray[np.int64]
    gains: NDArray[np.float64]
    baseline: float = 0.2


CurvesLike: TypeAlias = str | os.PathLike[str] | Sequence[ArrayLike] | None


class Membrane(NamedTuple):
    """The parameters of the basilar membrane's response.

    At a level and an offset of the table, the gain is ``baseline * base ** exponent``.

    Attributes
    ----------
    levels_db : array of shape (n_levels,)
        The level of each curve in dB SPL. There are at least two, and they never decrease. If
        several curves have the same level, the last of them is used at that level.
    offsets : array of shape (n_offsets,)
        The tone's band minus the band to which the place is tuned. They are consecutive integers
        that include 0.
    exponents : array of shape (n_levels, n_offsets)
        The exponent curve for each level.
    base : float, default=10.0
        The base to which the exponents apply.
    scales : array of shape (n_bands,) or float, default=1.0
        Positive factors by which the band pressures are multiplied first.
    baseline : float, default=0.2
        The gain for an exponent of 0, in mm/s/Pa. It is subtracted from every gain.
    """

    levels_db: NDArray[np.float64]
    offsets: NDArray[np.int64]
    exponents: NDArray[np.float64]
    base: float = 10.0
    scales: NDArray[np.float64] | float = 1.0
    baseline: float = 0.2


def check_table(membrane: Membrane) -> None:
    """Refuse a membrane whose exponents do not have one entry for each level and offset."""
    expected = len(membrane.levels_db), len(membrane.offsets)
    if membrane.exponents.shape != expected:
        raise ValueError(
            f"The membrane's exponents have shape {membrane.exponents.shape}, but its levels and "
            f"offsets need shape {expected}."
        )


def load_gain_curves(source: CurvesLike = None) -> GainCurves:
    """Read gain curves, and check that they are valid.

    Parameters
    ----------
    source : None, path, GainCurves or tuple, default=None
        ``None`` gives the packaged chinchilla curves. A path is a CSV file with the offsets in its
        first row and the levels in its first column. A tuple holds the fields of ``GainCurves``.

    Returns
    -------
    GainCurves
        The curves, as new arrays.

    Examples
    --------
    >>> curves = load_gain_curves()
    >>> curves.gains[curves.levels_db == 80, curves.offsets == 0]
    array([3.])
    """
    if source is None:
        return _check_curves(_read_packaged_table(), "The packaged gain curves")
    if isinstance(source, str | os.PathLike):
        with Path(source).open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
        if len(content) > _MAX_FILE_BYTES:
            raise ValueError(f"{source} is over 1 MiB, too large for a table of gain curves.")
        return _check_curves(_parse_table(content, str(source)), str(source))
    return _check_curves(source, "gain_curves")


@cache
def _read_packaged_table() -> Sequence[ArrayLike]:
    path = files("skpercept") / "data" / "gain_curves.csv"
    return _parse_table(path.read_bytes(), path.name)


def _parse_table(content: bytes, name: str) -> Sequence[ArrayLike]:
    """Return the levels, the offsets and the gains in a CSV file."""
    rows: list[list[float]] = []
    reader = csv.reader(content.decode("utf-8-sig", errors="replace").splitlines())
    try:
        for cells in reader:
            if not "".join(cells).strip():
                continue
            if not rows:
                cells[0] = "0"  # The header's first cell is a label, and is not used.
            elif len(cells) != len(rows[0]):
                raise ValueError(f"it has {len(cells)} cells, but the header has {len(rows[0])}")
            rows.append([float(cell) for cell in cells])
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{name}, row {reader.line_num}: {error}.") from error
    if len(rows) < 2:
        raise ValueError(f"{name} needs a header of offsets, and a row of gains for each level.")
    table = np.array(rows)
    return table[1:, 0], table[0, 1:], table[1:, 1:]


def _check_curves(fields: Sequence[ArrayLike], name: str) -> GainCurves:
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
    levels_are_in_range = np.all(np.abs(levels_db) < MAX_LEVEL_DB)
    if not (levels_db.size and levels_are_in_range and np.all(np.diff(levels_db) > 0)):
        raise ValueError(
            f"{name}: the levels must be increasing, and between {-MAX_LEVEL_DB} and "
            f"{MAX_LEVEL_DB} dB SPL."
        )
    if 0 not in offsets or np.any(np.diff(offsets) != 1) or len(offsets) > _MAX_N_OFFSETS:
        raise ValueError(
            f"{name}: the offsets must be at most {_MAX_N_OFFSETS} consecutive integers that "
            "include 0."
        )
    all_gains = np.append(gains, baseline)
    if baseline.ndim or not np.all((all_gains > _MIN_GAIN) & (all_gains < _MAX_GAIN)):
        raise ValueError(
            f"{name}: every gain, and the baseline, must be a positive number between "
            f"{_MIN_GAIN:g} and {_MAX_GAIN:g} mm/s/Pa."
        )
    return GainCurves(levels_db, offsets.astype(np.int64), gains, float(baseline))
