"""Listing folders, checking where output will go, and writing files safely."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from skpercept._utils._messages import explain_os_errors


def walk_files(folder: Path, skip: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield every file under a folder, in sorted order.

    Links to folders are followed, unless they lead back to a folder above, or to one of the
    resolved paths in ``skip``. A hidden folder is yielded like a file and is not entered, so that
    the caller can report it. The files that file managers leave behind are left out.
    """
    skip |= {folder.resolve()}
    with explain_os_errors(f"Cannot list the folder {folder}"):
        paths = sorted(folder.iterdir())
    for path in paths:
        if path.name in (".DS_Store", "__MACOSX", "Thumbs.db") or path.name.startswith("._"):
            continue
        if path.name.startswith(".") or not path.is_dir():
            yield path
        elif path.resolve() not in skip:
            yield from walk_files(path, skip)


def check_output_path(path: str | os.PathLike[str], *, inputs: Iterable[object] = ()) -> None:
    """Refuse an output file that cannot be written, or that would replace one of ``inputs``.

    Call it before long work begins. Items of ``inputs`` that are not paths are ignored.
    """
    output = Path(path)
    with explain_os_errors(f"Cannot write {output}"):
        is_folder, exists, has_folder = output.is_dir(), output.exists(), output.parent.is_dir()
    if is_folder:
        raise IsADirectoryError(f"Cannot write {output}: it is a folder. Give the name of a file.")
    if not has_folder:
        raise FileNotFoundError(f"Cannot write {output}: there is no folder {output.parent}.")
    if exists and not output.is_file():  # Writing to a device or a pipe replaces nothing.
        return
    if any(isinstance(each, str | os.PathLike) and _is_same_file(output, each) for each in inputs):
        raise ValueError(
            f"Cannot write {output}: that would replace an input or another file of this run. "
            "Choose another name."
        )
    if not exists:
        with explain_os_errors(f"Cannot write {output}"):
            tempfile.TemporaryFile(dir=output.resolve().parent).close()


def _is_same_file(path: Path, other: str | os.PathLike[str]) -> bool:
    """Whether two names lead to one file, which does not have to exist yet."""
    with suppress(OSError, ValueError):
        return path.resolve() == Path(other).resolve() or path.samefile(other)
    return False


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write ``content`` to ``path``. A failure or a kill leaves the earlier file as it was.

    A file that is replaced keeps its permissions, and a new file follows the umask.
    """
    target = Path(path)
    with explain_os_errors(f"Cannot write {path}"):
        if target.exists() and not target.is_file():  # A device or a pipe cannot be replaced.
            target.write_bytes(content)
            return
        target = target.resolve()
        partial = target.with_name(f".skpercept-{secrets.token_hex(6)}.partial")
        try:
            with partial.open("xb") as file:
                # This fails for a new file, and on file systems that have no permissions.
                with suppress(OSError):
                    shutil.copymode(target, partial)
                    if hasattr(os, "chown"):
                        os.chown(partial, target.stat().st_uid, target.stat().st_gid)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
