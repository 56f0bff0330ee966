from pathlib import Path

import pytest

from skpercept.batch._results import ResultsFile
from skpercept.batch._rows import BatchRow

# Later releases must go on resuming this file.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "batch-results.csv"
ROWS = [
    BatchRow("a.wav", "=é.wav", "auditory-v1", 0.1 + 0.2, 71.5, -2.5, None),
    BatchRow('b,"\n.wav', "c\n.wav", "auditory-v1", None, None, None, '"c\n.wav" is empty'),
    BatchRow("a.wav", "a.wav", "auditory-v1", 0.0, 100.0, 0.0, None),
]


def test_a_file_cut_at_any_byte_resumes_to_the_same_file(tmp_path):
    path, whole = tmp_path / "results.csv", FIXTURE.read_bytes()
    for end in range(len(whole) + 1):
        path.write_bytes(whole[:end])
        with ResultsFile(path, resume=True, overwrite=False) as results:
            saved = list(results.saved_rows())
            assert saved == ROWS[: len(saved)]
            for row in ROWS[len(saved) :]:
                results.write(row)
        assert path.read_bytes() == whole
    assert saved == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"my notes", "does not start as a batch"),
        (FIXTURE.read_bytes().replace(b"error\n", b"error,newer\n"), "does not start as a batch"),
        (FIXTURE.read_bytes().replace(b"71.5,", b""), "row 2 is damaged"),
    ],
)
def test_a_foreign_file_is_left_alone(tmp_path, content, message):
    path = tmp_path / "results.csv"
    path.write_bytes(content)
    results = ResultsFile(path, resume=True, overwrite=False)
    with pytest.raises(ValueError, match=message), results:
        list(results.saved_rows())
    assert path.read_bytes() == content


def test_one_writer_at_a_time(tmp_path):
    first = ResultsFile(tmp_path / "results.csv", resume=False, overwrite=False)
    with first, pytest.raises(OSError, match="Another batch is writing"):
        ResultsFile(first.path, resume=True, overwrite=False)
    assert not first.path.exists()
