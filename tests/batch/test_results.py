import copy
import csv
import io
import pickle
from collections import namedtuple
from pathlib import Path

import pandas as pd
import pytest

from skpercept.batch import BatchRow, FilePair
from skpercept.batch._results import ResultsFile
from skpercept.comparison import Finding, PairResult

# Later releases must go on resuming these files.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "batch-results.csv"
SECOND_FIXTURE = FIXTURE.with_name("batch-results-2.csv")
THIRD_FIXTURE = FIXTURE.with_name("batch-results-3.csv")
ROWS = [
    BatchRow("a.wav", "=é.wav", "auditory-v1", 0.1 + 0.2, 71.5, -2.5, None),
    BatchRow(
        'b,"\n.wav', "c\n.wav", "auditory-v1", None, None, None, '"c\n.wav" is empty', findings=()
    ),
    BatchRow("a.wav", "a.wav", "auditory-v1", 0.0, 100.0, 0.0, None),
]
SECOND_ROWS = [
    ROWS[0]._replace(
        level_db=-20.0, rating=4.25, fingerprint="cbf43926-0000002a", alignment="changing"
    ),
    ROWS[1]._replace(fingerprint="none-00000000"),
    ROWS[2]._replace(level_db=0.0, fingerprint="cbf43926-cbf43926", alignment="exact"),
]
THIRD_ROWS = [
    SECOND_ROWS[0]._replace(
        cause="bandwidth",
        findings=("extra-sound", "timing"),
        mixture="song",
        reference_source="s1",
        test_source="s2",
    ),
    SECOND_ROWS[1],
    SECOND_ROWS[2]._replace(findings=()),
    SECOND_ROWS[0],  # An earlier release scored it, so its findings are unknown.
]


@pytest.mark.filterwarnings("ignore:.*saved no checksums")
@pytest.mark.parametrize(
    ("fixture", "rows"),
    [
        (FIXTURE, ROWS),
        pytest.param(SECOND_FIXTURE, SECOND_ROWS, marks=pytest.mark.slow),
        pytest.param(THIRD_FIXTURE, THIRD_ROWS, marks=pytest.mark.slow),
    ],
)
def test_a_file_cut_at_any_byte_resumes_to_the_same_rows(tmp_path, fixture, rows):
    path, whole = tmp_path / "results.csv", fixture.read_bytes()
    pairs = [FilePair(row.reference, row.test, str(tmp_path)) for row in rows]
    expected = [
        PairResult(**row.to_dict() | {"findings": tuple(Finding(k, "") for k in row.findings)})
        for row in rows
    ]
    for end in range(len(whole) + 1):
        path.write_bytes(whole[:end])
        with ResultsFile(path, may_exist=True) as file:
            file.load(pairs)
            saved = [result for _, result in file.loaded_results()]
            file.save()
            for result in expected[len(saved) :]:
                file.write(result)
        with ResultsFile(path, may_exist=True) as file:
            file.load(pairs)
            assert list(file.loaded_results()) == list(enumerate(expected))
        assert fixture != THIRD_FIXTURE or path.read_bytes() == whole
    assert saved == expected


def test_a_row_is_still_seven_values_and_old_pickles_open():
    row = SECOND_ROWS[0]
    assert tuple(row) == ("a.wav", "=é.wav", "auditory-v1", 0.1 + 0.2, 71.5, -2.5, None)
    assert ",".join(pd.DataFrame(SECOND_ROWS)) == FIXTURE.read_text("utf-8").split()[0]
    assert pd.DataFrame(each.to_dict() for each in SECOND_ROWS)["rating"][0] == 4.25
    assert pickle.loads(pickle.dumps(row))._replace(test="b").alignment == "changing"
    (old,) = pickle.loads(FIXTURE.with_name("batch-rows.pickle").read_bytes())
    assert old.to_dict() == ROWS[2].to_dict() and old.alignment is None
    assert old.findings == ("unknown",)


def test_a_row_does_what_a_named_tuple_of_seven_does():
    row, text = SECOND_ROWS[0], io.StringIO()
    plain = namedtuple("plain", "reference test metric distance similarity delay_ms error")(*row)
    assert (row._fields, row._asdict(), hash(row)) == (plain._fields, plain._asdict(), hash(plain))
    csv.DictWriter(text, BatchRow._fields).writerow(row._asdict())
    assert text.getvalue().count(",") == 6
    assert BatchRow(**row._asdict()) == BatchRow._make(row) == BatchRow(*row) == plain
    assert BatchRow(**row.to_dict()).rating == copy.deepcopy(row).rating == 4.25
    changed = row._replace(test="b", rating=1.0)
    assert changed.to_dict() == row.to_dict() | {"test": "b", "rating": 1.0}
    with pytest.raises((ValueError, TypeError), match="unexpected field"):
        row._replace(colour=1)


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
    results = ResultsFile(path, may_exist=True)
    with pytest.raises(ValueError, match=message), results:
        results.load([])
    assert path.read_bytes() == content


def test_one_writer_at_a_time(tmp_path):
    first = ResultsFile(tmp_path / "results.csv", may_exist=False)
    with first, pytest.raises(OSError, match="Another batch is writing"):
        ResultsFile(first.path, may_exist=True)
    assert not first.path.exists()
