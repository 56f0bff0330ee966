"""``skpercept compare``."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from skpercept._utils import check_output_path, explain_os_errors, printable, require
from skpercept.cli import _options
from skpercept.cli._console import PAIR_FAILED, fail, note, note_error, reporting, text_of

if TYPE_CHECKING:
    from skpercept.audio import Clip
    from skpercept.comparison import Comparison, Scorer

_N_MOMENTS_SHOWN = 3


def command(
    reference: Annotated[
        str, typer.Argument(metavar="REFERENCE", help="The original file, or - for standard input.")
    ],
    tests: Annotated[
        list[str], typer.Argument(metavar="TEST...", help="The processed files to score.")
    ],
    metric: _options.Metric = "auditory",
    as_json: _options.Json = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Draw where the files differ, as PNG, SVG or PDF. With several tests, the "
            "pictures are numbered.",
        ),
    ] = None,
    max_distance: Annotated[
        float | None, typer.Option(metavar="D", help="Exit with status 1 if a distance is above D.")
    ] = None,
    align: _options.Align = True,
    match_level: _options.MatchLevel = True,
    max_delay: _options.MaxDelay = None,
    follow_drift: _options.FollowDrift = True,
    channel: _options.Channel = None,
    raw: _options.Raw = None,
    allow_truncated: _options.AllowTruncated = False,
) -> None:
    """Score files against a reference, and show where they differ most.

    The distance is 0 for identical audio, and larger the more different the files sound. The
    similarity is the same result on a scale from 0 to 100, where 100 is identical.
    """
    with reporting():
        _options.check_limit("--max-distance", max_distance)
        plots = _plot_files(plot, reference, tests)

        from skpercept.comparison import Scorer

        scorer = Scorer(
            metric,
            align=align,
            match_level=match_level,
            max_delay_s=max_delay,
            follow_drift=follow_drift,
            channel=channel,
        )
        clips = {name: _clip(name, raw, allow_truncated) for name in (reference, *tests)}
        rows, failed = [], False
        for test, plot_file in zip(tests, plots, strict=True):
            row = _compare_one(scorer, reference, test, clips, plot_file)
            rows.append(row)
            if row["error"] is not None:
                note_error(row["error"])
                failed = True
                continue
            if not as_json:
                print(_describe(row, scorer.rating_scale), flush=True)
            if max_distance is not None and row["distance"] > max_distance:
                note(
                    f"{test}: distance {row['distance']:.6g} is over the limit of {max_distance:g}"
                )
                failed = True
        if as_json:
            print(json.dumps(rows, indent=2), flush=True)
    if failed and max_distance is not None:
        note("failed: not every test passed --max-distance. The reasons are above.")
    raise typer.Exit(PAIR_FAILED if failed else 0)


def _plot_files(plot: Path | None, reference: str, tests: list[str]) -> Sequence[Path | None]:
    """Return the file for each test's picture. Refuse any that cannot be written."""
    if plot is None:
        return [None] * len(tests)

    require("matplotlib", extra="plot")
    from matplotlib.backend_bases import FigureCanvasBase

    if plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        fail(f"--plot needs the name of an image, such as difference.png, not {plot}.")
    files = [plot]
    if len(tests) > 1:
        files = [plot.with_stem(f"{plot.stem}-{n}") for n in range(1, len(tests) + 1)]
    for file in files:
        check_output_path(file, inputs=[reference, *tests])
    return files


def _clip(name: str, raw: str | None, allow_truncated: bool) -> "Clip":
    """Return the audio that an argument names. It can be read repeatedly, even from a pipe."""
    from skpercept.audio import AudioFile, as_stated

    if name != "-":
        return as_stated(name, raw, allow_truncated)
    if sys.stdin is None or sys.stdin.isatty():
        fail("- stands for standard input, but nothing is piped to it.")
    return AudioFile(
        sys.stdin.buffer, raw=raw, allow_truncated=allow_truncated, name="standard input"
    )


def _compare_one(
    scorer: "Scorer", reference: str, test: str, clips: dict[str, "Clip"], plot_file: Path | None
) -> dict[str, Any]:
    """Score and draw one test, and return the object that ``--json`` prints for it."""
    from skpercept.comparison import COLUMNS, MIXTURE_COLUMNS, scale_end

    # The keys are a batch's columns. A single pair needs no fingerprint and has no mixture.
    keys = [column for column in COLUMNS if column not in ("fingerprint", *MIXTURE_COLUMNS)]
    keys.insert(keys.index("error") + 1, "worst_moments")
    row: dict[str, Any] = dict.fromkeys([*keys, "causes", "cause_in_words", "scale_end"])
    row.update(reference=reference, test=test, metric=scorer.name)
    row.update(worst_moments=[], findings=[], causes={})
    try:
        comparison = scorer.compare(clips[reference], clips[test])
    except (ValueError, OSError) as error:
        row["error"] = text_of(error)
        return row
    if plot_file is not None:
        _save_plot(comparison, test, plot_file)
    row.update({key: getattr(comparison, key) for key in row if hasattr(comparison, key)})
    row["worst_moments"] = [moment._asdict() for moment in comparison.worst_moments]
    row["findings"] = [
        {"kind": kind, "message": text_of(message)} for kind, message in comparison.findings
    ]
    row["causes"] = {cause: float(share) for cause, share in comparison.causes.items()}
    row["cause"] = max(row["causes"], key=row["causes"].get, default=None)
    row["scale_end"] = scale_end(comparison.rating, comparison.rating_scale)
    return row


def _save_plot(result: "Comparison", test: str, file: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    from skpercept.plotting import ComparisonDisplay

    figure = ComparisonDisplay.from_comparison(result, title=printable(test)).figure_
    with explain_os_errors(f"Cannot write {file}"):
        figure.savefig(file)
    pyplot.close("all")
    note(f"Wrote {file}")


def _describe(row: dict[str, Any], rating_scale: tuple[float, float] | None) -> str:
    """Return the lines that the terminal shows for one test."""
    from skpercept.comparison import scores_in_words

    numbers = scores_in_words(row["distance"], row["similarity"], row["rating"], rating_scale)
    numbers.append(f"delay {row['delay_ms']:.2f} ms")
    if row["alignment"] not in ("exact", "off"):
        numbers.append(f"alignment {row['alignment']}")
    if row["level_db"] is not None:
        numbers.append(f"level {row['level_db']:+z.1f} dB")
    lines = [f"{row['test']}: {', '.join(numbers)} [{row['metric']}]"]
    if row["cause_in_words"]:
        lines.append(f"  {row['cause_in_words']}")
    lines += [
        f"  worst moment at {moment['time_s']:7.2f} s, {moment['frequency_hz']:5.0f} Hz: "
        f"{moment['distance']:.3g}"
        for moment in row["worst_moments"][:_N_MOMENTS_SHOWN]
    ]
    return printable("\n".join(lines))
