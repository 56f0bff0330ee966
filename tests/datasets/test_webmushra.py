"""webMUSHRA's files, with synthetic ratings, written as its server writes them."""

import csv
import io
import re
import shutil
import warnings
from pathlib import Path
from urllib.parse import unquote_plus

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skpercept.datasets import load_ratings

pytestmark = pytest.mark.filterwarnings("ignore:.*using .* ratings, from")

AUDIO = "configs/resources/audio"


def page(id, clip=None, indent=4, names=("low", "high"), title="MUSHRA"):
    clip = clip or id
    lines = [
        "- type: mushra",
        f"  id: {id}",
        f"  name: {title}",
        "  content: Rate the sounds.",
        f"  reference: {AUDIO}/{clip}/ref.wav",
        "  createAnchor35: true",
        "  stimuli:",
        f"    {names[0]}: {AUDIO}/{clip}/low.wav",
        f"    {names[1]}: {AUDIO}/{clip}/high.wav",
    ]
    return "".join(" " * indent + line + "\n" for line in lines)


START = "testname: A test\ntestId: codecs\npages:\n    - type: generic\n      id: welcome\n"
END = "    - type: finish\n      name: Thanks\n"
SHUFFLE = "    -\n      - random\n"
CONFIG = (
    START + page("first", "harp", title="Training")
    + SHUFFLE + page("harp", indent=6) + "      -\n" + page("voice", indent=8) + END
)  # fmt: skip
COLUMNS = ["trial_id", "rating_stimulus", "rating_score", "rating_time", "rating_comment"]
HEADER = ["session_test_id", "email", "age", "session_uuid", *COLUMNS]
# Each listener's low and high scores on the training page, the harp and the voice.
SCORES = [
    [(1, 2), (20, 80), (35, 60)],
    [(3, 4), (30, 90), (45, 70)],
    [(5, 6), (70, 100), (10, 95)],
]
TARGET = [60, 10, 70, 25]
PAIRS = [(f"{c}/ref.wav", f"{c}/{s}.wav") for c in ("harp", "voice") for s in ("low", "high")]


def session(i, *, who=None, ids=("first", "harp", "voice"), names=("low", "high"), hidden=None):
    who = ["codecs", f"{i}@example.org", 30, f"uuid-{i}"] if who is None else who
    return [
        [*who, id, stimulus, score, 9000 + 100 * i + n, ""]
        for n, (id, (low, high)) in enumerate(zip(ids, SCORES[i], strict=True))
        for stimulus, score in [
            (names[1], high),
            ("reference", hidden[n] if hidden else 100),
            ("anchor35", 15),
            (names[0], low),
        ]
    ]


def sessions(**options):
    return [row for i in range(3) for row in session(i, **options)]


def text(*rows, **format):
    content = io.StringIO()
    csv.writer(content, lineterminator="\n", **format).writerows(rows)
    return content.getvalue()


def php_text(*rows):
    """Write rows by the rules of PHP's fputcsv."""

    def cell(value):
        if not re.search(r'[,"\\\s]', value):
            return value
        return '"' + re.sub(r'(?<!\\)"', '""', value) + '"'

    return "".join(",".join(cell(str(value)) for value in row) + "\n" for row in rows)


PYMUSHRA = ["wm_testId", "questionaire_email", "questionaire_age", "questionaire_uuid", "wm_id"]
PYMUSHRA += [f"responses_{name}" for name in ("stimulus", "score", "time", "comment")]


def pymushra_text(*rows, order=(6, 8, 9, 4, 3, 1, 7, 10, 0, 5, 2)):
    """Write rows as pymushra exports them. A row may end with its page's type and its config."""
    rows = [[*row, "mushra", "configs/test.yaml"] if len(row) == 9 else row for row in rows]
    rows.insert(0, [*PYMUSHRA, "wm_type", "wm_config"])
    return text(*([row[column] for column in order] for row in rows), delimiter=";")


ROWS = sessions()
RESULTS = text(HEADER, *ROWS)


@pytest.fixture
def load(table, tmp_path):
    """Lay out a web root, and load its results."""

    def write_and_load(results=RESULTS, config=CONFIG, **options):
        audio = [f"{AUDIO}/{name}" for pair in PAIRS for name in pair]
        path = table(results, *audio, "results/codecs/mushra.csv", name="results/codecs/mushra.csv")
        return load_ratings(path, config=table(config, name="configs/test.yaml"), **options)

    return write_and_load


def check(data, folder, target=TARGET, n_listeners=3):
    assert data.pairs == [(str(folder / a), str(folder / b)) for a, b in PAIRS]
    assert_allclose(data.target, target)
    assert data.n_listeners.tolist() == [n_listeners] * 4


def test_listeners_are_averaged_and_the_rest_is_accounted_for(load, tmp_path):
    with pytest.warns(UserWarning, match="using 12 of 36 ratings, from 3 listeners") as said:
        data = load()
    check(data, tmp_path / AUDIO)
    assert data.groups.tolist() == ["harp", "harp", "voice", "voice"]
    assert data.conditions.tolist() == ["low", "high"] * 2
    assert (data.scale, data.columns) == ((0, 100), {})
    assert_allclose(data.target_sd[:2], [np.std([20, 30, 70], ddof=1), 10])
    assert data.left_out == {
        "training pages": 12,
        "hidden references": 6,
        "generated anchors, which have no file": 6,
    }
    (warning,) = said
    assert "12 ratings of training pages: 'first'" in str(warning.message)
    assert warning.filename == __file__


OLD = ["session_test_id", *COLUMNS]
ANONYMOUS = sessions(who=["codecs"])
OTHER = session(2, who=["pilot", "p@example.org", 20, "uuid-9"])
SAME_RESULTS = {
    "no uuid and no questionnaire": text(OLD, *ANONYMOUS),
    "the same, sorted": text(OLD, *sorted(ANONYMOUS, key=lambda row: row[1:3])),
    "blank uuids": text(HEADER, *sessions(who=["codecs", "", 30, ""])),
    "a placeholder for uuids": text(HEADER, *sessions(who=["codecs", "x", 30, "removed"])),
    "no test id": text(COLUMNS, *sessions(who=[])),
    "answers that look like columns": text(
        ["session_test_id", "score", "reference", "test", "group", "feedback", *COLUMNS],
        *sessions(who=["codecs", 3, "harp", "low", "expert", 'Long,\n"hard"']),
    ),
    "a changed questionnaire": text(
        HEADER,
        *session(0),
        *session(1, who=["codecs", "uuid-1"]),
        *session(2, who=["codecs", "c", 3, "f", "yes", "uuid-2"]),
    ),
    "the same, padded by a spreadsheet": text(
        [*OLD, "", ""], *(r + [""] * 2 for r in session(0, who=["codecs"])), *ROWS[12:]
    ),
    "joined files": text(HEADER, *session(0), OLD, *ANONYMOUS[12:24], HEADER, *session(2)),
    "a retyped test id": RESULTS.replace("codecs,1@", "Codecs.,1@"),
    "another test": text(HEADER, *OTHER, *ROWS),
    "sent twice": RESULTS + text(*session(0, who=["codecs", *["0@example.org", 30] * 2, "uuid-0"])),
    "sent twice with no uuid": text(
        ["session_test_id", "age", *COLUMNS],
        *sessions(who=["codecs", 30]),
        *session(1, who=["codecs", 30, 30]),
    ),
    "went back and changed": text(HEADER, *([*r[:6], 0, 5, ""] for r in session(0)), *ROWS),
    "comments": text(HEADER, *([*row[:-1], ["hm", 5][i % 2]] for i, row in enumerate(ROWS))),
    "index column": text(["", *OLD], *([i, *row] for i, row in enumerate(ANONYMOUS))),
    "reordered": text(HEADER[::-1], *(row[::-1] for row in ROWS)),
    "semicolons in UTF-16": text(HEADER, *ROWS, delimiter=";").encode("utf-16"),
    "spaces after commas": RESULTS.replace(",", ", ").replace("low", '"low"'),
    "pymushra": pymushra_text(*ROWS),
    "pymushra with an empty last column": pymushra_text(*ROWS, order=(5, 4, 3, 7, 6, 8)),
    "pymushra with no uuid": pymushra_text(*ROWS, order=(1, 6, 5, 4)),
    "pymushra, sent twice": pymushra_text(*ROWS, *([*r[:3], "new", *r[4:]] for r in session(1))),
    "pymushra with other pages, tests and configs": pymushra_text(
        *([*row[:6], float(row[6]), *row[7:]] for row in ROWS),
        [*ROWS[0][:4], "harp", "low", "", 5, "", "likert_single_stimulus", "configs/test.yaml"],
        *([*row[:3], "uuid-8", *row[4:7], 5, "", "mushra", "configs/b.yaml"] for row in session(0)),
        *OTHER,
    ),
}


@pytest.mark.parametrize("form", SAME_RESULTS)
def test_forms_of_results(load, tmp_path, form):
    check(load(SAME_RESULTS[form], screen=True), tmp_path / AUDIO)


@settings(max_examples=40)
@given(
    st.lists(
        st.lists(st.sampled_from(['\\"', "\\", '"', ",x", "\nx", "a "]), max_size=4).map("".join),
        min_size=2,
        max_size=2,
    ),
    st.sampled_from([php_text, text, pymushra_text]),
)
def test_backslashes_and_quotes_in_what_listeners_type(load, tmp_path, typed, write):
    answer, comment = typed
    rows = [[row[0], answer, *row[2:-1], comment] for row in session(0)] + ROWS[12:]
    header = [] if write is pymushra_text else [HEADER]
    check(load(write(*header, *rows)), tmp_path / AUDIO)


def with_content(content):
    return CONFIG.replace("Rate the sounds.", content)


SAME_CONFIG = {
    "a colon in prose": with_content("Reminder: rate <b style='color: red'>all</b> of them:"),
    "prose on several lines": with_content("One: a\n            id: b\n\n            - c: d"),
    "prose that starts with a mark": with_content("> 3 sounds").replace("Thanks", "@all `x`"),
    "prose like an anchor or a tag": with_content("&nbsp; Hi").replace("Thanks", "!Gracias"),
    "no-break spaces": CONFIG.replace(": ", ":\N{NO-BREAK SPACE}"),
    "a backslash in quotes": with_content('"C:\\data\\sounds"'),
    "an escaped emoji": CONFIG.replace("testname: A test", r'a: ["\ud83c\udfa7"]'),
    "block text": with_content("|\n            id: a: b").replace("A test", "Test: one"),
    "quotes on several lines": with_content('"a\n  id: b"').replace("A test", "Test: one"),
    "tabs": CONFIG.replace("id: ", "id:\t").replace(".wav\n", ".wav\t\n\t\n\t# a note\n"),
    "control characters": with_content("It\x92s\x0c easy\u2028now"),
    "windows": ("---\n" + CONFIG).replace("\n", "\r\n").replace("/", "\\").encode("utf-8-sig"),
    "repeated keys": CONFIG.replace("  createAnchor35: true", "  content: Again."),
    "leading slashes": CONFIG.replace(": configs", ": /configs"),
    "dots": CONFIG.replace(": configs", ": ./lib/../configs"),
    "addresses": CONFIG.replace(": configs/r", ": http://localhost/configs/%72"),
    "aliases and flow style": f"""
testId: "codecs"
base: &base
  type: mushra
  content: Note: listen
  reference: {AUDIO}/harp/ref.wav
  stimuli: &harp {{low: {AUDIO}/harp/low.wav, high: {AUDIO}/harp/high.wav}}
pages:
- random
- {{<<: *base, id: first, name: Practice}}
- [{{<<: *base, id: harp, stimuli: *harp}}]
- <<: *base
  id: voice  # The last.
  reference: '{AUDIO}/voice/ref.wav'
  stimuli: {{
    low: {AUDIO}/voice/low.wav,
    high: {AUDIO}/voice/high.wav
  }}
""",
}


@pytest.mark.parametrize("form", SAME_CONFIG)
def test_forms_of_config(load, tmp_path, form):
    check(load(config=SAME_CONFIG[form]), tmp_path / AUDIO)


@pytest.mark.parametrize(
    ("in_config", "in_results"),
    [
        (("no", "on"), ("no", "on")),
        (("1_000", "1:30"), ("1_000", "1:30")),
        (("6.0", "True"), ("6", "true")),
        (("1", "2"), ("1", "2")),
        (("008", "010"), ("0", "8")),  # yaml.js reads octal.
        (("'008'", "'010'"), ("008", "010")),
        (("'008'", "'010'"), ("8", "10")),  # Saved by a spreadsheet.
        (("é 1", "a, b"), ("e\u0301 1", "a, b")),
    ],
)
def test_names_that_yaml_could_take_for_values(load, tmp_path, in_config, in_results):
    pages = zip(["training", *in_config], ["harp", "harp", "voice"], strict=True)
    config = START + "".join(page(id, clip, names=in_config) for id, clip in pages)
    rows = sessions(ids=["training", *in_results], names=in_results)
    data = load(text(HEADER, *rows), config)
    check(data, tmp_path / AUDIO)
    assert data.conditions.tolist() == [name.strip("'") for name in in_config] * 2


def named_test(names, spell):
    """Return a config whose test, pages and stimuli have these names, and its rows of results."""
    pages = zip(["training", *names], ["harp", "harp", "voice"], strict=True)
    quoted = [f"'{name}'" for name in names]
    config = START.replace("codecs", quoted[1])
    config += "".join(page(f"'{id}'", clip, names=quoted) for id, clip in pages)
    rows = []
    for i in range(3):
        spelled = [spell(i, name) for name in names]
        who = [spelled[1], "", 30, f"uuid-{i}"]
        rows += session(i, who=who, ids=["training", *spelled], names=spelled)
    return config, rows


@pytest.mark.parametrize(
    "names", [("AMR-WB", "AMR-WB+"), ("3dB", "+3dB"), ("a%2Bb", "a+b+50%"), ("%C3%A9", "R%26B")]
)
@pytest.mark.parametrize(
    ("write", "escaping_listeners"),
    [(php_text, ()), (pymushra_text, ()), (text, (0, 1, 2)), (text, (1,))],
)
def test_names_that_the_server_decodes(load, tmp_path, names, write, escaping_listeners):
    config, rows = named_test(
        names, lambda i, name: name if i in escaping_listeners else unquote_plus(name)
    )
    other_test = [[names[0], *row[1:3], "uuid-9", *row[4:7], 1, ""] for row in rows[:12]]
    header = [] if write is pymushra_text else [HEADER]
    data = load(write(*header, *rows, *other_test), config)
    check(data, tmp_path / AUDIO)
    assert data.conditions.tolist() == [*names, *names]
    assert data.groups[::2].tolist() == list(names)


@pytest.mark.parametrize(
    ("names", "in_results"),
    [(("a b", "a+b"), "a b"), (("WB", "WB+"), "WB"), (("3", "+3"), "3.0"), (("A", "%41"), "A")],
)
def test_stimuli_that_end_up_with_one_name_are_never_merged(load, names, in_results):
    config = START + page("harp", names=[f"'{name}'" for name in names]) + page("voice")
    rows = sessions()
    for row in rows:
        if row[4] == "harp" and row[5] in ("low", "high"):
            row[5] = in_results
    with pytest.warns(UserWarning, match="6 ratings of sliders that cannot be told apart.*'harp'"):
        assert_allclose(load(text(HEADER, *rows), config).target, TARGET[2:])


def test_a_stimulus_with_a_plus_that_nobody_rated_takes_nothing(load, tmp_path):
    config = CONFIG.replace(
        "stimuli:\n            low", "stimuli:\n            low+: x.wav\n            low"
    )
    assert config != CONFIG
    check(load(config=config), tmp_path / AUDIO)


def test_names_that_pymushra_takes_for_values(load, tmp_path):
    cast = {"064": 64.0, "1_000": 1000.0}
    config, rows = named_test(list(cast), lambda _, name: cast[name])
    check(load(pymushra_text(*rows), config), tmp_path / AUDIO)


def test_an_ampersand_is_read_if_it_was_saved_and_is_explained_if_not(load, tmp_path):
    config, rows = named_test(["R&B", "a&b"], lambda _, name: name)
    with pytest.warns(UserWarning, match="using") as said:
        check(load(text(HEADER, *rows), config), tmp_path / AUDIO)
    assert "&" not in str(said[0].message)
    with pytest.warns(UserWarning, match="no rating of 'R&B'. webMUSHRA fails to save"):
        load(config=CONFIG.replace(END, page("R&B")))


@pytest.mark.parametrize("id", ["trial", ""])
@pytest.mark.parametrize("who", [None, ["codecs", "", "", ""]])
def test_pages_that_share_an_id_are_told_apart_by_order(load, tmp_path, id, who):
    config = START + page(id, "harp", title="Training") + page(id, "harp") + page(id, "voice")
    data = load(text(HEADER, *sessions(ids=[id] * 3, who=who)), config)
    check(data, tmp_path / AUDIO)
    assert data.groups[0] == data.groups[1] != data.groups[2]


def test_shuffled_pages_that_share_an_id_are_never_guessed(load):
    config = START + page("harp") + SHUFFLE + page("x", "harp", 6) + page("x", "voice", 6)
    with pytest.warns(UserWarning, match="12 ratings of sliders that cannot be told apart.*'x'"):
        data = load(text(HEADER, *sessions(ids=["harp", "x", "x"])), config)
    assert_allclose(data.target, [97, 96])


@pytest.mark.parametrize(
    ("ids", "titles", "shuffled", "is_training"),
    [
        (["training_1", "a", "b"], "MMM", True, True),
        (["mushraTraining", "a", "b"], "MMM", False, True),
        (["t0", "t1", "t2"], ["Übungsrunde", "1", "2"], False, True),
        (["practice", "a", "b"], ["Training"] * 3, False, True),
        (["train1", "a", "b"], "MMM", False, True),
        (["train", "bus", "cafe"], "MMM", True, False),
        (["train_station", "bus", "cafe"], "MMM", False, False),
        (["straining", "a", "b"], "MMM", False, False),
        (["example1", "example2", "example3"], "MMM", False, False),
        (["example_harp", "harp", "voice"], "MMM", False, True),
        (["harpDemo", "harp", "voice"], ["Audio example"] * 3, False, True),
        (["t0", "t1", "t2"], ["Example 1 of 1", "Trial 1", "Trial 2"], False, True),
        (["t0", "t1", "t2"], ["Beispiel", "Teil 1", "Teil 2"], False, True),
        (["train_harp", "test_harp", "test_voice"], "MMM", False, True),
        (["train_station", "bus_station", "cafe"], "MMM", False, False),
        (["example_harp", "harp", "voice"], "MMM", True, False),
        (["example_a", "harp", "example_b"], "MMM", False, False),
        (["harp", "example_harp", "voice"], "MMM", False, False),
        (["demolition", "harp", "voice"], "MMM", False, False),
        (["example_a", "b", "c"], ["Trial", "Example", "Example"], False, True),
    ],
)
def test_training_pages_are_known_by_name(load, ids, titles, shuffled, is_training):
    pages = zip(ids, ["harp", "harp", "voice"], titles, strict=True)
    config = START + SHUFFLE * shuffled
    config += "".join(page(id, clip, 4 + 2 * shuffled, title=title) for id, clip, title in pages)
    data = load(text(HEADER, *sessions(ids=ids)), config)
    assert data.left_out.get("training pages", 0) == 12 * is_training


def test_pages_can_be_chosen_and_a_listener_counts_once(load, tmp_path):
    with pytest.warns(UserWarning, match="2 pairs are on several pages"):
        data = load(skip_pages=[])
    check(data, tmp_path / AUDIO, [100 - (3 + 40) / 2, 100 - (4 + 90) / 2, 70, 25])
    assert data.groups.tolist() == ["first", "first", "voice", "voice"]
    assert_allclose(load(skip_pages=["h*", "voice"]).target, [97, 96])


@pytest.mark.parametrize("anonymous", [False, True])
def test_screening_by_the_hidden_reference(load, tmp_path, anonymous):
    who = ["codecs", "", "", ""] if anonymous else None
    hidden = [(0, 90, 100), (100, 100, 100), (100, 89, 100)]  # Training does not count.
    results = text(HEADER, *(r for i in range(3) for r in session(i, who=who, hidden=hidden[i])))
    with pytest.warns(UserWarning, match="1 of the listeners .* --screen"):
        check(load(results), tmp_path / AUDIO)
    with pytest.warns(UserWarning, match="4 ratings of listeners who .* row 30") as said:
        check(load(results, screen=True), tmp_path / AUDIO, [75, 15, 60, 35], n_listeners=2)
    assert "example.org" not in str(said[0].message)


@pytest.mark.parametrize(
    ("old", "new", "message", "target"),
    [
        ("id: voice", "id: speech", "pages that are not in the config: 'voice'", [60, 10]),
        (f"low: {AUDIO}/voice", f"lo: {AUDIO}/voice", "'low' on 'voice'", [60, 10, 25]),
        ("voice/low.wav", "voice/ref.wav", "hidden references: .*'low'", [60, 10, 25]),
        ("voice/low.wav", "voice/low.wav\n            low: b.wav", "no file, or two", [60, 10, 25]),
        ("testId: codecs", "testId: other", "config is the right one.*'other'", TARGET),
    ],
)
def test_a_config_that_differs_from_the_results_is_told(load, old, new, message, target):
    with pytest.warns(UserWarning, match=message):
        assert_allclose(load(config=CONFIG.replace(old, new)).target, target)


def test_an_anchor_with_a_file_is_a_pair(load, tmp_path):
    config = CONFIG.replace("createAnchor35: true", "").replace(" low:", " anchor35:")
    check(load(config=config), tmp_path / AUDIO, [85, 10, 85, 25])


@pytest.mark.parametrize(
    ("config", "audio", "root"),
    [
        ("configs/2024/test.yaml", AUDIO, None),
        ("test.yaml", AUDIO, None),
        ("results/codecs/test.yaml", AUDIO, None),
        ("kept/test.yaml", "kept/resources/audio", None),
        ("kept/test.yaml", "audio", None),
        ("test.yaml", f"disk/site/{AUDIO}", "disk/site"),
        ("test.yaml", "disk/sounds", "disk/sounds"),
    ],
)
def test_files_that_were_moved(load, tmp_path, config, audio, root):
    load()
    for old, new in [("configs/test.yaml", config), (AUDIO, audio)]:
        (tmp_path / new).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(tmp_path / old, tmp_path / new)
    results, config = tmp_path / "results/codecs/mushra.csv", tmp_path / config
    check(
        load_ratings(results, config=config, audio_root=root and tmp_path / root), tmp_path / audio
    )
    if root:
        with pytest.warns(UserWarning, match="6 of the 6 audio files .* --audio-root"):
            load_ratings(results, config=config)


REFUSED = {
    "row 9: 'rating_score' is empty": {"results": RESULTS.replace("low,20,", "low,,")},
    "row 9: the score 120 is outside": {"results": RESULTS.replace("low,20,", "low,120,")},
    "no rating that can be used": {"config": START + page("other")},
    "testId 'x', but the results are of 'pilot', 'codecs'": {
        "results": SAME_RESULTS["another test"],
        "config": CONFIG.replace("codecs", "x"),
    },
    "no listener passes": {"results": text(HEADER, *sessions(hidden=[50] * 3)), "screen": True},
    "A config is only for webMUSHRA": {"results": "reference,test,score\na,b,3\n"},
    "only mushra.csv's": {"results": "session_test_id,trial_id,choice_answer\na,b,correct\n"},
    "no header names.*'rating_stimulus'": {"results": RESULTS.replace("_stimulus", "")},
    "only its CSV export": {"results": '[{"wm_id":"harp","wm_testId":"codecs"}]'},
    "row 9: 'responses_score' is empty": {"results": pymushra_text(*ROWS).replace("\n20;", "\n;")},
    "is not a webMUSHRA config": {"config": RESULTS},
    "no page of the type 'mushra'": {"config": START + END},
    r"test\.yaml, line 14: this is not YAML": {"config": CONFIG.replace(" high:", "   high:")},
    "one list named 'pages'": {"config": "pages: !!python/name:os.getcwd"},
    "contains itself": {"config": "pages: &a [*a]"},
    "limit of 10 MB for the text that its aliases repeat": {
        "config": "a0: &a0 [x]\n"
        + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
        + "pages: *a60"
    },
    "that its aliases repeat": {
        "config": "a0: &a0 {x: y}\n"
        + "".join(f"a{i + 1}: &a{i + 1} {{<<: [*a{i}, *a{i}]}}\n" for i in range(60))
    },
    "limit of 20 MB for a config": {"config": CONFIG + "#" * 20_000_000},
    "limit of 500,000 keys and values": {"config": CONFIG + f"a: [{'x,' * 500_000}]"},
    "limit of 100,000 lines": {"config": CONFIG + "\n" * 100_000},
    "limit of 100,000 stimuli": {
        "config": f"a: &a {{type: mushra, stimuli: [{'x,' * 400}]}}\npages: [{'*a,' * 250}]"
    },
    "nesting": {"config": "pages: " + "[" * 100_000},
    "a second document": {"config": CONFIG + "---\n" + CONFIG},
    "no MUSHRA page with the id 'harps'": {"skip_pages": "harps"},
    "no other column": {"score_column": "age"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_cause(load, message):
    with pytest.raises(ValueError, match=message):
        load(**REFUSED[message])


def test_results_and_their_options_ask_for_the_config(table):
    for results in (RESULTS, SAME_RESULTS["semicolons in UTF-16"]):
        with pytest.raises(ValueError, match=r"webMUSHRA's results.*--config"):
            load_ratings(table(results))
    with pytest.raises(ValueError, match=r"pymushra's results.*--config"):
        load_ratings(table(SAME_RESULTS["pymushra"]))
    with pytest.raises(ValueError, match="need its config"):
        load_ratings(table("reference,test,score\na,b,3\n"), screen=True)


@settings(max_examples=60)
@given(st.data())
def test_damage_gives_a_result_or_our_own_error(load, data):
    files = [RESULTS, CONFIG]
    which = data.draw(st.integers(0, 1))
    start = data.draw(st.integers(0, len(files[which])))
    piece = data.draw(st.text(",:\n\t \"'-[{&*!#0", max_size=3))
    files[which] = (
        files[which][:start] + piece + files[which][start + data.draw(st.integers(0, 9)) :]
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = load(*files)
    except ValueError as error:
        assert type(error) is ValueError and ("mushra.csv" in str(error) or "yaml" in str(error))
    else:
        assert all(Path(clip).is_absolute() for pair in loaded.pairs for clip in pair)
        assert ((loaded.target >= 0) & (loaded.target <= 100)).all()


def test_a_config_may_hold_a_picture(load):
    picture = f"logo: <img src='data:image/png;base64,{'iVBO' * 750_000}'>\n"
    assert load(config=picture + CONFIG).target.tolist() == load().target.tolist()
