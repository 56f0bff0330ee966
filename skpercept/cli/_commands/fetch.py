"""``skpercept fetch``."""

from pathlib import Path
from typing import Annotated

import typer

from skpercept.cli._console import INTERRUPTED, fail, reporting


def command(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]", help="The listening test to download. Leave it out to list them all."
        ),
    ] = None,
    data_home: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="The folder in which the downloads are kept. "
            "Default: $SKPERCEPT_DATA, or your cache folder.",
        ),
    ] = None,
    mirror: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Download from this server, which must have copies of the files at "
            "URL/OWNER/REPOSITORY/COMMIT/PATH. Default: $SKPERCEPT_MIRROR, or GitHub.",
        ),
    ] = None,
) -> None:
    """Download a public listening test's audio and ratings, and print the path of its table."""
    from skpercept.datasets import TESTS, describe

    if name is None:
        print(*map(describe, TESTS), sep="\n")
        return
    try:
        with reporting():
            from skpercept.datasets import fetch_table

            print(fetch_table(name, data_home=data_home, mirror=mirror))
    except KeyboardInterrupt:
        fail("Interrupted. Run the same command again to continue the download.", INTERRUPTED)
