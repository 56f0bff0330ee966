"""However a table is saved, it reads as the clean one does, or the error says why not."""

import io
import json
import os
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpercept.datasets import _formats, load_pairs, load_ratings
from skpercept.datasets._cells import as_text, from_text

HEADER = "reference,test,score,group\n"
BODY = "a/ref.wav,a/x.mp3,4.5,a\na/ref.wav,a/y.mp3,2,a\nb/ref.wav,b/x.mp3,1.125,b\n"
CLEAN = HEADER + BODY
SEMICOLONS = CLEAN.replace(",", ";")
CELLS = [line.split(",") for line in CLEAN.splitlines()]
JSON_LINES = "".join(json.dumps(dict(zip(CELLS[0], row, strict=True))) + "\n" for row in CELLS[1:])


NO_VALUE = rb"</f><v ?(/>|></v>)"


def workbook(*sheets, calculated=False):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.calculation.fullCalcOnLoad = not calculated
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def with_sheet_xml(content, old, new):
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(changed, "w") as target:
        assert re.search(old, source.read("xl/worksheets/sheet1.xml"))
        for name in source.namelist():
            target.writestr(name, re.sub(old, new, source.read(name)))
    return changed.getvalue()


def names(path, **options):
    pairs = load_pairs(path, **options).pairs
    return [tuple(Path(clip).relative_to(path.parent).as_posix() for clip in p) for p in pairs]


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": SEMICOLONS.replace("4.5", "4,5").replace("1.125", "1,125"),
    "quoted decimal commas": CLEAN.replace("4.5", '"4,5"').replace("1.125", '"1,125"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": '"Test 3, 12" speakers; reference\n\n' + CLEAN,
    "empty rows": HEADER + "\n  \n" + BODY + ",,,\n\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "index column": "," + HEADER + "".join(f"7,{line}\n" for line in BODY.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": "\n".join(", ".join(f'"{cell}"' for cell in row) for row in CELLS),
    "case": " REFERENCE ,Test,Score,GROUP\n" + BODY,
    "visqol": "reference,degraded,mos,group\n" + BODY,
    "words": 'Référence file,"Degraded\npath",Mean rating (1-5),Clip\n' + BODY,
    "column order": "\n".join(",".join(reversed(row)) for row in CELLS),
    "backslashes": CLEAN.replace("/", "\\"),
    "joined": CLEAN.replace("b/ref", "\ufeff" + HEADER + "b/ref"),
    "fence": f"```csv\n{CLEAN}```\n",
    "colours": CLEAN.replace("b/x.mp3", "\x1b[0;36mb/x.mp3\x1b[0m"),
    "json lines": JSON_LINES,
    "json lines with numbers and other keys": JSON_LINES.replace('"1.125"', '1.125, "tags": [{}]'),
    "json lines from Windows": ("\n" + JSON_LINES).replace("\n", "\r\n").encode("utf-16"),
    "xlsx": workbook([["Notes"]], [["Title"], [], *CELLS[:3], [*CELLS[3][:2], 1.125, "b", "!"]]),
    "xlsx with a false size": with_sheet_xml(workbook(CELLS), b'"A1:D4"', b'"A1:D2"'),
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.filterwarnings("error")
def test_reads_as_the_clean_table(table, tmp_path, form):
    data = load_ratings(table(SAME[form]))
    assert data.pairs == [(str(tmp_path / row[0]), str(tmp_path / row[1])) for row in CELLS[1:]]
    assert data.target.tolist() == [12.5, 75, 96.875]
    assert data.groups.tolist() == ["a", "a", "b"]


REFUSED = {
    "is empty": "\n\n",
    "no rows below": HEADER,
    "no header names.*Row 1 starts 'a/ref": BODY,
    "row 1: this pair is above the header": "c.wav,d.wav,3,c\n" + CLEAN,
    "row 2: 5 cells, but the header has 4": CLEAN.replace("4.5", "4,5"),
    "row 3: a quotation mark": CLEAN.replace("a/y", '"a/y'),
    "row 6: 'test' is empty in the row 'Total": CLEAN + "\nTotal,,7.6,\n",
    "row 4: 'group' is empty": CLEAN.replace(",b\n", ",\n"),
    "'ref', 'original' could each be 'reference'": "ref,original,test,score\na,b,c,3\n",
    "row 3: each line must be one whole JSON object": JSON_LINES[:-5],
    "row 4: each line must be one whole JSON object": JSON_LINES + "[1]",
    "row 2: .*a key is given twice": JSON_LINES.replace('"2"', '"2", "score": 3'),
    "row 2: 'score' is empty": JSON_LINES.replace('"2"', "null"),
    "row 3: 'group' is empty": JSON_LINES.replace(', "group": "b"', ""),
    "needs the keys 'reference' and 'test', but the keys are id, path": '{"id": 1, "path": "a"}',
    "only JSON Lines can be read": json.dumps([{"reference": "a", "test": "b"}], indent=2),
    "not valid utf-16": CLEAN.encode("utf-16")[:-1],
    "sheets 'Sheet' and 'Sheet1'": workbook(CELLS, CELLS),
    "is damaged": workbook(CELLS)[:900],
    "cell C2: the formula has no saved value": workbook(
        [CELLS[0], ["a.wav", "b.wav", "=1+2", "a"]]
    ),
    "cell A5: the formula": workbook([*CELLS, ['="c"&".wav"', '="d"&".wav"', "=1+2", '="c"']]),
    "cell C5: the formula": workbook([*CELLS, [None, None, "=1+2"]]),
    "cell D2: the formula": workbook([CELLS[0], [*CELLS[1][:3], "=LEFT(A2)"]]),
    "cell B1: the formula": workbook([["reference", '="test"', "score"], CELLS[1][:3]]),
    "cell D1: the formula": workbook([[*CELLS[0][:3], '="group"'], *CELLS[1:]]),
    "cell C3: the formula": with_sheet_xml(
        workbook([*CELLS[:2], ["a", "b", "=1+2", "a"]]), NO_VALUE, b"</f><v>0</v>"
    ),
    "xls or password-protected": b"\xd0\xcf\x11\xe0\xa1\xb1",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_table_the_row_and_the_cause(table, message):
    with pytest.raises(ValueError, match=rf"table\.csv.*{message}"):
        load_ratings(table(REFUSED[message]))


def test_formulas_with_saved_values_are_read(table):
    rows = [CELLS[0], ["a", "b", "=1-1", "a"], ["a", "c", 80, "a"], ['=""'] * 4]
    content = with_sheet_xml(workbook(rows, calculated=True), b"1-1" + NO_VALUE, b"1-1</f><v>0</v>")
    content = with_sheet_xml(content, b'><f>""', b' t="str"><f>""')
    assert load_ratings(table(content)).target.tolist() == [100, 20]


def test_formulas_with_no_value_in_other_columns_cost_only_a_warning(table):
    rows = [["=TODAY()"], [*CELLS[0], "check"], [*CELLS[1], "=C3*2", "=1"], *CELLS[2:]]
    path = table(workbook(rows))
    assert len(load_pairs(path).pairs) == 3
    with pytest.warns(UserWarning, match="cell E3: the formula has no saved value"):
        assert load_ratings(path).target.tolist() == [12.5, 75, 96.875]


def test_missing_table_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"Cannot read the table .*absent\.csv"):
        load_pairs(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("name", "code_page"),
    [("café", "cp1252"), ("łódź", "cp1250"), ("гитара", "cp1251"), ("表示", "cp932")],
)
@pytest.mark.filterwarnings("error")
def test_the_files_tell_the_code_page(table, name, code_page):
    path = table(f"reference,test\nref.wav,{name}.wav\n".encode(code_page), f"{name}.wav")
    assert names(path) == [("ref.wav", f"{name}.wav")]


def test_code_page_that_the_files_cannot_tell(table):
    content = "reference,test\nref.wav,é.wav\n".encode("cp1252")
    with pytest.warns(UserWarning, match="row 2.*Windows-1252.*--encoding"):
        assert names(table(content)) == [("ref.wav", "é.wav")]
    path = table(content, "é.wav", "й.wav")
    with pytest.raises(ValueError, match=r"could name 'é\.wav' or 'й\.wav'"):
        load_pairs(path)
    assert names(path, encoding="cp1251") == [("ref.wav", "й.wav")]
    with pytest.raises(ValueError, match="'klingon' is not a text encoding"):
        load_pairs(path, encoding="klingon")


@pytest.mark.skipif(os.name != "posix" or os.uname().sysname != "Linux", reason="Linux's names")
@pytest.mark.parametrize(
    ("cell", "file"),
    [
        ("é.wav".encode(), unicodedata.normalize("NFD", "é.wav")),
        (b"caf\xe9.wav", os.fsdecode(b"caf\xe9.wav")),
        (b"a\\b.wav", "a\\b.wav"),
        (b'" a.wav "', " a.wav "),
        (b"'=1+1.wav", "=1+1.wav"),
        (b"~a.wav", "~a.wav"),
        (b'"a,\n""b.wav"', 'a,\n"b.wav'),
    ],
)
def test_unusual_names_reach_their_files(table, cell, file):
    assert names(table(b"reference,test\nref.wav," + cell, file)) == [("ref.wav", file)]


def test_paths_do_not_depend_on_the_working_folder(table, tmp_path, monkeypatch):
    table(f"reference,test\na.wav,{tmp_path.parent / 'b.wav'}\n")
    monkeypatch.chdir(tmp_path)
    data = load_pairs("table.csv")
    assert data.pairs == [(str(tmp_path / "a.wav"), str(tmp_path.parent / "b.wav"))]
    assert data.groups is None and data.conditions is None


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("MAX_BYTES", 50, CLEAN),
        ("MAX_BYTES", 10_000, workbook(CELLS)),
        ("MAX_ROWS", 5, HEADER + BODY * 40),
        ("MAX_ROWS", 5, (HEADER + BODY * 40).replace("\n", "\r")),
        ("MAX_CELLS", 100, CLEAN + "," * 100),
        ("MAX_CELLS", 100, HEADER + "a\n" * 30),
        ("MAX_CELLS", 100, with_sheet_xml(workbook(CELLS), b'"D4"', b'"ZZ4"')),
        ("MAX_WORKBOOK_ROWS", 5, workbook(CELLS[:1] + CELLS[1:] * 40)),
        ("MAX_COLUMNS", 3, CLEAN),
    ],
    ids=lambda value: value if str(value).startswith("MAX") else "",
)
def test_limits(table, monkeypatch, limit, value, content):
    monkeypatch.setattr(_formats, limit, value)
    with pytest.raises(ValueError, match=r"table\.csv is beyond the limit"):
        load_pairs(table(content))


def test_a_workbook_may_hold_large_data_beside_its_table(table):
    content = io.BytesIO(workbook(CELLS))
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/pivotCache/pivotCacheRecords1.xml", bytes(60_000_000))
    assert len(load_pairs(table(content.getvalue())).pairs) == 3


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_line_may_have_a_million_characters(table, encoding, line_end):
    def with_line(length):
        text = HEADER + "é.wav,b.wav,3,é".ljust(length, ",") + "\n" + BODY
        return table(text.replace("\n", line_end).encode(encoding))

    assert len(load_pairs(with_line(1_000_000), encoding=encoding).pairs) == 4
    with pytest.raises(ValueError, match="limit of 1,000,000 characters in a line"):
        load_pairs(with_line(1_000_001))


@st.composite
def damaged_tables(draw):
    content = draw(st.sampled_from(list(SAME.values())))
    content = content if isinstance(content, bytes) else content.encode()
    pieces = st.sampled_from([b'"', b",", b";", b"\r", b"\0", b"\xff", b"1e999", b"~\0", b"-"])
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        end = start + draw(st.integers(0, 6))
        content = content[:start] + draw(pieces | st.binary(max_size=6)) + content[end:]
    return content


@settings(max_examples=300)
@given(st.binary() | damaged_tables())
def test_any_bytes_give_a_result_or_our_own_error(table, content):
    path = table(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            data = load_ratings(path)
    except ValueError as error:
        assert type(error) is ValueError and str(path) in str(error)
    else:
        assert len(data.pairs) == len(data.target) > 0
        assert ((data.target >= 0) & (data.target <= 100)).all()


@settings(max_examples=200)
@given(st.text("'=+-@\t\r a", max_size=4))
def test_text_is_never_a_formula_and_comes_back(text):
    assert not as_text(text).lstrip(" ").startswith(tuple("=+-@"))
    assert from_text(as_text(text)) == text
