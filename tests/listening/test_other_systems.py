"""What Windows and macOS do differently, as far as it can be shown on any system."""

import os
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath

import pytest

from skpercept import load_ratings
from skpercept._utils import command_line
from skpercept.experiment.listening import export_ratings
from skpercept.experiment.listening._database import connect
from tests.listening.support import Listener, write_ladder

not_on_windows = pytest.mark.skipif(os.name == "nt", reason="Windows has no such file names")


@not_on_windows
@pytest.mark.parametrize(
    "name",
    [
        r"\\server\share\my test.sqlite",
        r"C:\Users\Zoë\50% #2.sqlite",
        r"\\?\C:\long.sqlite",
        r"\\?\UNC\server\share\long.sqlite",
    ],
)
def test_sqlite_gets_a_windows_path_letter_for_letter(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path(name).touch()  # Here, that is one file with backslashes in its name.
    with closing(connect(PureWindowsPath(name))) as sql:
        sql.execute("CREATE TABLE notes (text)")
    assert [(file.name, file.stat().st_size > 0) for file in tmp_path.iterdir()] == [(name, True)]


@not_on_windows
def test_a_folder_may_be_named_like_a_web_address(tmp_path, serve):
    table = write_ladder(tmp_path / "a%20b?mode=ro#1 é")
    with serve(table) as test:
        Listener(test.url).rate_all()
    assert len(load_ratings(export_ratings(table).path).pairs) == 6
    assert list(tmp_path.iterdir()) == [table.parent]


def test_two_outputs_must_differ_by_more_than_case(table, serve):
    Listener(serve(table).url).rate_all(50)
    with pytest.raises(ValueError, match="cannot both be written"):
        export_ratings(table, table.with_name("a.csv"), listeners_output=table.with_name("A.csv"))


@pytest.mark.parametrize(
    ("system", "line"),
    [("win32", r'train "my test\a.csv" b\c'), ("darwin", r"train 'my test\a.csv' 'b\c'")],
)
def test_the_next_step_is_quoted_for_the_systems_shell(monkeypatch, system, line):
    monkeypatch.setattr(sys, "platform", system)
    assert command_line(["train", r"my test\a.csv", r"b\c"]) == line
