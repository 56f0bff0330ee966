"""Filling in a report's template, and writing the file.

All text is escaped. The page's Content Security Policy lets the browser fetch nothing, and run only
the players' script, which it recognises by its hash.
"""

import base64
import hashlib
import os
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from skpercept import __version__
from skpercept._reports.players import Players
from skpercept._utils import write_atomically


def write_page(
    path: str | os.PathLike[str], template: str, *, title: str, players: Players, **values: object
) -> None:
    """Fill in a template that extends ``base.html``. A failure leaves ``path`` as it was."""
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    script = files(__package__).joinpath("templates/player.js").read_text(encoding="utf-8")
    page = environment.get_template(template).render(
        title=title,
        version=__version__,
        sounds=players.sounds,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **values,
    )
    write_atomically(path, page.encode("utf-8", errors="replace"))


def common_folder(names: Iterable[str]) -> str:
    """Return the folder that all these files are in, with its final separator, or else "".

    A report leaves it off the file names, because it means nothing to readers on other computers.

    >>> common_folder(["a/b/one.wav", "a/c/two.wav"]) == "a" + os.sep
    True
    """
    try:
        folder = os.path.commonpath([Path(name).parent for name in names])
    except ValueError:  # The paths are partly absolute and partly relative, or on several drives.
        return ""
    return folder.rstrip(os.sep) + os.sep if folder else ""
