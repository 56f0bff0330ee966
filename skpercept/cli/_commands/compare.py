"""``skpercept compare``."""

import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from skpercept._utils import printable
from skpercept.cli import _options
from skpercept.cli._console import PAIR_FAILED, fail, note, reporting, text_of

if TYPE_CHECKING:
    from skpercept.audio import Clip
    from skpercept.comparison import Comparison, Scorer

_FIELDS = (
    "distance",
    "similarity",
    "delay_ms",
    "error",
    "worst_moments",
    "level_db",
    "rating",
    "alignment",
)


def command(
    reference: Annotated[
        str, typer.Argument(metavar="REFERENCE", help="The original; - is standard input.")
    ],
    tests: Annotated[list[str], typer.Argument(metavar="TEST...", help="Files to score.")],
    metric: _options.Metric = "auditory",
    as_json: _options.Json = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw where they differ (PNG, SVG or PDF); numbered for each TEST."
        ),
    ] = None,
    max_distance: Annotated[
        float | None, typer.Option(metavar="D", help="Exit with status 1 if a distance passes D.")
    ] = None,
    align: _options.Align = True,
    match_level: _options.MatchLevel = True,
    max_delay: _options.MaxDelay = None,
    raw: _options.Raw = None,
    allow_truncated: _options.AllowTruncated = False,
) -> None:
    """Score files against a reference, and show where they differ most."""
    with reporting():
        if max_distance is not None and (math.isnan(max_distance) or max_distance < 0):
            fail("--max-distance must be a number, 0 or more.")
        plots = _plot_files(plot, [reference, *tests])

        from skpercept.comparison import Scorer

        scorer = Scorer(metric, align=align, match_level=match_level, max_delay_s=max_delay)
        clips = {name: _clip(name, raw, allow_truncated) for name in (reference, *tests)}
        rows, failed = [], False
        for test, plot_file in zip(tests, plots, strict=True):
            row = _row(scorer, reference, test, clips, plot_file)
            rows.append(row)
            if row["error"] is not None:
                note(f"error: {row['error']}")
                failed = True
                continue
            if not as_json:
                print(_describe(row), flush=True)
            if max_distance is not None and row["distance"] > max_distance:
                note(
                    f"{test}: distance {row['distance']:.6g} is over the limit of {max_distance:g}"
                )
                failed = True
        if as_json:
            print(json.dumps(rows, indent=2))
    raise typer.Exit(PAIR_FAILED if failed else 0)


def _plot_files(plot: Path | None, inputs: list[str]) -> list[Path | None]:
    """One file for each test, checked before any work is done."""
    n_tests = len(inputs) - 1
    if plot is None:
        return [None] * n_tests

    import skpercept.plotting  # noqa: F401, I001 - first, for its message when the extra is missing
    from matplotlib.backend_bases import FigureCanvasBase

    if plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        fail(f"--plot needs the name of an image, such as difference.png, not {plot}.")
    if not plot.parent.is_dir():
        fail(f"Cannot write {plot}: there is no folder {plot.parent}.")
    files = [plot.with_stem(f"{plot.stem}-{n + 1}") for n in range(n_tests)]
    files = files if n_tests > 1 else [plot]
    if {file.resolve() for file in files} & {Path(name).resolve() for name in inputs}:
        fail(f"--plot {plot} would replace one of the inputs.")
    return [*files]


def _clip(name: str, raw: str | None, allow_truncated: bool) -> "Clip":
    """What an argument names, in a form that serves many times even if it is a pipe."""
    from skpercept.audio import AudioFile, as_stated

    if name != "-":
        return as_stated(name, raw, allow_truncated)
    if sys.stdin is None or sys.stdin.isatty():
        fail("- stands for standard input, but nothing is piped to it.")
    return AudioFile(
        sys.stdin.buffer, raw=raw, allow_truncated=allow_truncated, name="standard input"
    )


def _row(
    scorer: "Scorer", reference: str, test: str, clips: dict[str, "Clip"], plot_file: Path | None
) -> dict[str, Any]:
    row: dict[str, Any] = {"reference": reference, "test": test, "metric": scorer.name}
    row |= dict.fromkeys(_FIELDS)
    try:
        result = scorer.compare(clips[reference], clips[test])
    except (ValueError, OSError) as error:
        return row | {"error": text_of(error), "worst_moments": []}
    if plot_file is not None:
        _save_plot(result, test, plot_file)
    moments = [moment._asdict() for moment in result.worst_moments]
    return (
        row | {name: getattr(result, name, None) for name in _FIELDS} | {"worst_moments": moments}
    )


def _save_plot(result: "Comparison", test: str, file: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    from skpercept.plotting import ComparisonDisplay

    figure = ComparisonDisplay.from_comparison(result, title=printable(test)).figure_
    figure.savefig(file)
    pyplot.close("all")
    note(f"Wrote {file}")


def _describe(row: dict[str, Any]) -> str:
    numbers = [f"distance {row['distance']:.4g}"]
    if row["similarity"] is not None:
        # Only identical audio may show as 100.
        shown = min(row["similarity"], 99.9) if row["distance"] else row["similarity"]
        numbers.append(f"similarity {shown:.1f}")
    if row["rating"] is not None:
        numbers.append(f"predicted rating {row['rating']:.3g}")
    numbers.append(f"delay {row['delay_ms']:.2f} ms")
    if row["alignment"] not in ("exact", "off"):
        numbers.append(f"alignment {row['alignment']}")
    if row["level_db"] is not None:
        numbers.append(f"level {row['level_db']:+z.1f} dB")
    lines = [f"{row['test']}: {', '.join(numbers)} [{row['metric']}]"]
    lines += [
        f"  worst moment at {moment['time_s']:7.2f} s, {moment['frequency_hz']:5.0f} Hz: "
        f"{moment['distance']:.3g}"
        for moment in row["worst_moments"][:3]
    ]
    return printable("\n".join(lines))
