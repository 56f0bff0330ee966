import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpercept import load_ratings
from skpercept.evaluation import evaluate, load_scores

pytestmark = pytest.mark.usefixtures("quick_bootstrap")


@pytest.fixture
def read(tmp_path):
    """Read a table of scores for the tests a/x.wav, b/x.wav and b/é.wav."""
    names = [("a/r.wav", "a/x.wav"), ("b/r.wav", "b/x.wav"), ("b/r.wav", "b/é.wav")]
    pairs = [(str(tmp_path / reference), str(tmp_path / test)) for reference, test in names]

    def read(content, name="peers.csv"):
        if content is not None:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return {key: list(values) for key, values in load_scores(tmp_path / name, pairs).items()}

    return read


PLAIN = "test,tool\nb/é.wav,3.5\na/x.wav,1\nb/x.wav,2\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-8-sig"),
        PLAIN + "./a/x.wav,1\n",
        'Peers\r\n\r\n"Degraded";tool;\r\nb\\é.wav;3,5;\r\n;;\r\na\\x.wav;1;\r\nb\\x.wav;2;\r\n',
        "tool\ttest\tcondition\n1\ta/x.wav\t64\n2\tb/x.wav\t32\n3.5\té.wav\t16\n",
        "reference,test,tool\na/r.wav,x.wav,1\nb/r.wav,x.wav,2\nb/r.wav,b/é.wav,3.5\n",
        "reference,test,metric,distance,similarity,delay_ms,error\n"
        "a/r.wav,a/x.wav,tool,1,9,0,\nb/r.wav,b/x.wav,tool,2,8,0,\nb/r.wav,b/é.wav,tool,3.5,7,0,\n",
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_form_of_the_table_gives_the_same_scores(read, content):
    assert read(content) == {"tool": [1, 2, 3.5]}


def test_a_code_page_is_guessed_aloud(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(PLAIN.encode("cp1252")) == {"tool": [1, 2, 3.5]}


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["reference", "test", "tool"])
    for row in ("a/r.wav", "a/x.wav", 1), ("b/r.wav", "b/x.wav", 2), ("b/r.wav", "b/é.wav", 3.5):
        book.active.append(row)
    book.save(tmp_path / "peers.xlsx")
    assert read(None, "peers.xlsx") == {"tool": [1, 2, 3.5]}


def test_a_moved_table_matches_by_ending_unless_it_has_files_of_its_own(read, tmp_path):
    assert read(PLAIN, "moved/peers.csv") == {"tool": [1, 2, 3.5]}
    (tmp_path / "moved/a").mkdir()
    (tmp_path / "moved/a/x.wav").touch()
    with pytest.warns(UserWarning, match="1 of 3 rows match no rated pair.*row 3"):
        found = read(PLAIN, "moved/peers.csv")["tool"]
    assert found == pytest.approx([float("nan"), 2, 3.5], nan_ok=True)


def test_a_column_of_text_is_reported(read):
    with pytest.warns(UserWarning, match="'note' holds no number"):
        assert list(read("test,tool,note\na/x.wav,1,fine\n")) == ["tool"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "a/x.wav,9\n", r"row 5: .*x.wav has other scores in row 3"),
        (PLAIN + "a/y.wav,crashed\n", "row 5: 'tool' is 'crashed'"),
        (PLAIN + "a/y.wav,1,5\n", "row 5: 3 cells"),
        ("test,tool\nx.wav,1\n", "row 2: this could be"),
        ("test,tool\nother.wav,1\n", "nor any other names a rated pair"),
        ("test,tool,tool\na/x.wav,1,2\n", "two columns named 'tool'"),
        ("test,group\na/x.wav,1\n", "no column of scores"),
        ("test,tool\n", "no rows"),
        ("file,tool\na/x.wav,1\n", "no header names the column 'test'"),
    ],
)
def test_a_doubtful_table_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@given(st.binary(max_size=20) | st.text('ab/x.wv,;"\n\r\0~1', max_size=30).map(str.encode))
@pytest.mark.filterwarnings("ignore")
def test_any_ending_gives_scores_or_our_own_error(read, ending):
    try:
        assert len(read(PLAIN.encode() + ending)["tool"]) == 3
    except ValueError as error:
        assert "peers.csv" in str(error)


def test_numeric_columns_of_the_ratings_are_tools(with_columns):
    rising = [f"{row % 3},5" for row in range(18)]
    table = with_columns({"bm": rising, "genre": ["pop"] * 18, "odd": ["oops", *rising[1:]]})
    with pytest.warns(UserWarning, match="'odd' is not evaluated: it has 'oops' for .*40.wav"):
        results = evaluate(table, metrics=["bm"]).results
    assert list(results) == ["bm", "bm (the ratings)"]
    assert list(results["bm (the ratings)"].scores[:3]) == [0.5, 1.5, 2.5]
    assert list(evaluate(table, metrics=["bm"], columns=False).results) == ["bm"]
    with pytest.raises(ValueError, match="'odd' cannot be evaluated"):
        evaluate(table, metrics=[], columns=["odd"])


def test_a_rated_batchs_delay_and_level_are_not_tools(tmp_path):
    header = "reference,test,metric,distance,delay_ms,error,level_db,alignment,peaq,mushra"
    rows = [f"{i}.wav,{i}.mp3,bm,{i},{i % 3},,{i % 4},exact,{i * i},{90 - 9 * i}" for i in range(8)]
    (tmp_path / "rated.csv").write_text("\n".join([header, *rows]))
    data = load_ratings(tmp_path / "rated.csv")
    assert list(evaluate(data, metrics=[]).results) == ["distance", "peaq"]
    assert list(evaluate(data, metrics=[], columns=["delay_ms"]).results) == ["delay_ms"]
