"""Options that several commands share."""

from typing import Annotated

import typer

Metric = Annotated[
    str, typer.Option("--metric", "-m", metavar="M", help="A metric's name, or a model file.")
]
Align = Annotated[bool, typer.Option("--align/--no-align", help="Remove the test's delay.")]
MatchLevel = Annotated[
    bool, typer.Option("--match-level/--no-match-level", help="Remove a difference in level.")
]
MaxDelay = Annotated[
    float | None,
    typer.Option(
        "--max-delay", metavar="SECONDS", help="The largest delay to look for.", show_default="any"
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
    bool, typer.Option("--allow-truncated", help="Score what there is of a file that is cut off.")
]
Jobs = Annotated[int, typer.Option("--jobs", "-j", metavar="N", help="Processes; -1 is all cores.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
]
