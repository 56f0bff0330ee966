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
        help="The ends of the rating scale, such as 0:10, or 10:0 where higher is worse. "
        "1:5 and 0:100 are recognised without it.",
    ),
]
ScoreColumn = Annotated[
    str | None,
    typer.Option("--score-column", metavar="NAME", help="The column of listeners' scores."),
]
Encoding = Annotated[
    str | None,
    typer.Option("--encoding", metavar="NAME", help="The table's code page, such as cp1251."),
]

_WEBMUSHRA = "webMUSHRA"
Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="TEST.yaml",
        help="The config of the test whose mushra.csv is RATINGS.",
        rich_help_panel=_WEBMUSHRA,
    ),
]
Screen = Annotated[
    bool,
    typer.Option(
        "--screen",
        help="Leave out listeners who rated the hidden reference below 90 on over 15% of pages.",
        rich_help_panel=_WEBMUSHRA,
    ),
]
SkipPages = Annotated[
    list[str] | None,
    typer.Option(
        "--skip-page",
        metavar="ID",
        help="A page to leave out, in place of those named as training; repeatable. "
        "* stands for anything, and 'none' keeps every page.",
        rich_help_panel=_WEBMUSHRA,
    ),
]
AudioRoot = Annotated[
    Path | None,
    typer.Option(
        "--audio-root",
        metavar="FOLDER",
        help="Where the config's paths start, if that is not around the config or the results.",
        rich_help_panel=_WEBMUSHRA,
    ),
]

_END = r"\s*([-+]?(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+))\s*"
_SCALE = re.compile(rf"{_END}(?::|,|\.\.|-|to){_END}")


def parse_scale(text: str | None) -> tuple[float, float] | None:
    """The value of ``--scale`` as ``(worst, best)``.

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
    """The values of ``--skip-page`` as ``load_ratings`` takes them."""
    return [] if ids == ["none"] else ids or None
