"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from skpercept._utils import check_output_path
from skpercept.cli._console import fail

Metric = Annotated[
    str,
    typer.Option(
        "--metric",
        "-m",
        metavar="M",
        help="The name of a metric, such as auditory or bm, or a model file that train wrote.",
    ),
]
Align = Annotated[
    bool, typer.Option("--align/--no-align", help="Remove the test's delay before scoring.")
]
MatchLevel = Annotated[
    bool,
    typer.Option(
        "--match-level/--no-match-level", help="Remove a difference in level before scoring."
    ),
]
MaxDelay = Annotated[
    float | None,
    typer.Option(
        "--max-delay", metavar="SECONDS", help="The longest delay to look for.", show_default="any"
    ),
]
FollowDrift = Annotated[
    bool,
    typer.Option(
        "--follow-drift/--no-follow-drift",
        help="Also remove a delay that changes over time, as in a call. Turn this off if a wrong "
        "rhythm or tempo is a fault that must add to the distance, as it can be in music, plug-ins "
        "and synthesis.",
    ),
]
Channel = Annotated[
    int | None,
    typer.Option(
        "--channel",
        metavar="N",
        min=1,
        help="Score against only this channel of the reference. The first is 1.",
    ),
]
PairBy = Annotated[
    str | None,
    typer.Option(
        "--pair-by",
        metavar="REGEX",
        help="Pair the files of the folders by the text that this regular expression captures "
        r"from their paths, such as 'fileid_(\d+)'.",
    ),
]
Sources = Annotated[
    str | None,
    typer.Option(
        "--sources",
        metavar="folder|file",
        help="For a source separator: score the sources of each mixture together, so that their "
        "balance counts. Say which part of a path names the source: folder for s1/mixture.wav, or "
        "file for song/vocals.wav.",
    ),
]
AnyOrder = Annotated[
    bool,
    typer.Option(
        "--any-order",
        help="With --sources, assign each mixture's tests to the references that they fit best.",
    ),
]
Raw = Annotated[
    str | None,
    typer.Option(
        metavar="ENCODING:RATE[:CHANNELS]",
        help="How to read files that have no header, such as alaw:8000 or s16le:48000:2.",
    ),
]
AllowTruncated = Annotated[
    bool,
    typer.Option("--allow-truncated", help="If a file is cut off, score the part that exists."),
]
Jobs = Annotated[
    int,
    typer.Option(
        "--jobs", "-j", metavar="N", help="The number of parallel jobs. -1 uses all cores."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the results as JSON.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is at ADDRESS."),
]
Resume = Annotated[
    bool,
    typer.Option(
        "--resume",
        help="Continue an unfinished results file. Saved pairs are scored again if their "
        "files have changed.",
    ),
]
OverwriteResults = Annotated[
    bool, typer.Option("--overwrite", help="Replace the results file if it exists.")
]
Summary = Annotated[
    Path | None,
    typer.Option(
        "--summary",
        metavar="FILE.md",
        help="Write the verdict and a short Markdown table, for a pull request or a job summary.",
    ),
]


def check_summary(summary: Path | None, *other_files: object) -> None:
    """Refuse a summary that cannot be written, or that would replace another file of the run."""
    if summary is None:
        return
    # The file that GitHub Actions provides for a job summary has no extension.
    if summary.suffix.lower() not in (".md", ".markdown", ".txt", ""):
        fail(f"--summary needs the name of a Markdown file, such as summary.md, not {summary}.")
    check_output_path(summary, inputs=other_files)


def check_limit(option: str, limit: float | None) -> None:
    """End the command if a limit was given that is negative or NaN."""
    if limit is not None and not limit >= 0:
        fail(f"{option} must be a number, 0 or more.")
