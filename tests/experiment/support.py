"""Helpers for testing the permissions of written files."""

import os
import stat
from contextlib import contextmanager


@contextmanager
def umask(mask):
    previous = os.umask(mask)
    try:
        yield
    finally:
        os.umask(previous)


def modes(folder):
    """Return the permissions of a folder and of everything in it, by relative path."""
    return {
        path.relative_to(folder).as_posix(): stat.S_IMODE(path.stat().st_mode)
        for path in (folder, *folder.rglob("*"))
    }
