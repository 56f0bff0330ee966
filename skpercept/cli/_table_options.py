"""Options of the commands that read a table."""

import re
from pathlib import Path
from typing import Annotated

import typer

Scale = Annotated[
    str | None,
    typer.Option(
        "--scale",
        metavar="WORST:BEST",
        help="The worst and the best possible score, such as 0:10, or 10:0 if a higher score is "
        "worse. The scales 1:5 and 0:100 are recognised without this option.",
    ),
]
ScoreColumn = Annotated[
    str | None,
    typer.Option("--score-column", metavar="NAME", help="The column with the listeners' scores."),
]
Encoding = Annotated[
    str | None,
    typer.Option("--encoding", metavar="NAME", help="The table's text encoding, such as cp1251."),
]

Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="TEST.yaml",
        help="The YAML file that set up a webMUSHRA test, and names its audio. RATINGS is then "
        "webMUSHRA's mushra.csv, or the CSV export of pymushra.",
    ),
]
Screen = Annotated[
    bool,
    typer.Option(
        "--screen",
        help="For webMUSHRA's results: leave out listeners who rated the hidden reference (an "
        "unmarked copy of the original) below 90 in over 15% of the trials. This needs --config.",
    ),
]
SkipPages = Annotated[
    list[str] | None,
    typer.Option(
        "--skip-page",
        metavar="ID",
        help="Leave out the webMUSHRA page with this id, instead of those that look like training. "
        "Repeat the option for more pages. * stands for any text, and 'none' keeps every page.",
    ),
]
AudioRoot = Annotated[
    Path | None,
    typer.Option(
        "--audio-root",
        metavar="FOLDER",
        help="The folder that the config's audio paths start from. By default, it is looked for "
        "near the config and the results.",
    ),
]

_NUMBER = r"\s*([-+]?(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+))\s*"
_SCALE = re.compile(rf"{_NUMBER}(?::|,|\.\.|-|to){_NUMBER}")


def parse_scale(text: str | None) -> tuple[float, float] | None:
    """Return the value of ``--scale`` as ``(worst, best)``.

    >>> parse_scale("0-10"), parse_scale("-4:0"), parse_scale(None)
    ((0.0, 10.0), (-4.0, 0.0), None)
    """
    if text is None:
        return None
    match = _SCALE.fullmatch(text)
    if match is None:
        raise ValueError(f"--scale takes the worst and the best score, such as 0:10, not {text!r}")
    return float(match[1]), float(match[2])


def parse_skip_pages(ids: list[str] | None) -> list[str] | None:
    """Convert the values of ``--skip-page`` to the ``skip_pages`` of ``load_ratings``."""
    if ids == ["none"]:
        return []
    return ids or None
