"""Reading a webMUSHRA config: what each slider played, and which pages were for training."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple, cast

import yaml

from skpercept.datasets._cells import to_label
from skpercept.datasets._folders import has_audio_suffix
from skpercept.datasets._formats import decode, read_bytes, too_large

_MAX_BYTES = 20_000_000  # A page's text can hold whole pictures, as data: addresses.
_MAX_SLIDERS = 100_000
# The low-pass anchors that webMUSHRA generates, and the option of a page that asks for each.
ANCHORS = {"anchor35": "createAnchor35", "anchor70": "createAnchor70"}

_WORD_START, _WORD_END = r"(?<![^\W\d_])", r"(?![^\W\d_])"  # Digits and "_" separate words too.
# Wherever it is in the test, a page with one of these words in its id or its name is for training.
_TRAINING_WORD = re.compile(
    _WORD_START + r"(training|practi[cs]e|familiari[sz]|warm.?up|tutorial|(ü|ue)bung"
    r"|entra[iî]nement|entrenamiento)|練習|练习",
    re.IGNORECASE,
)
# These words can describe any clip, so they count only if the opening pages alone have them.
_EXAMPLE_WORD = re.compile(
    _WORD_START + r"((example|demo|demonstration|exemple|ejemplo|exemplo)s?|beispiele?|esempio"
    r"|(dry|test|trial).?run)" + _WORD_END,
    re.IGNORECASE,
)
# A clip can be the sound of a train or a song's intro. So these words count only on an opening
# page, and only if its id has no other word, or has the other words of another page's id.
_AMBIGUOUS_WORD = re.compile(r"train|example|demo|intro")
_FILLER_WORD = re.compile(r"trial|page|mushra|test|[\W\d_]")


class Page(NamedTuple):
    """A MUSHRA page. A file is None if the config names none, or names two different ones."""

    id: str
    name: str
    reference: str | None
    stimuli: list[tuple[str, str | None]]  # The name and the file of each slider.
    shuffle: int | None  # Pages that have the same number here were shown in a random order.


class Config(NamedTuple):
    """The name of a config's file, its ``testId``, and its MUSHRA pages."""

    name: str
    test_id: str
    pages: list[Page]


def read_config(path: str | os.PathLike[str]) -> Config:
    """Read a webMUSHRA config, which must have a MUSHRA page."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"A config is given by its file's path, not as a {type(path).__name__}.")
    name = os.fspath(path)
    data = read_bytes(Path(path), name, kind="config", max_bytes=_MAX_BYTES)
    text = decode(data, name=name)
    top = _parse_yaml(text, name)
    if not isinstance(top, dict) or not isinstance(top.get("pages"), list):
        raise ValueError(f"{name} is not a webMUSHRA config: it needs one list named 'pages'")
    pages, n_sliders = [], 0
    for entry, shuffle in _list_entries(top["pages"]):
        if isinstance(entry, dict) and "mushra" in _text(entry.get("type")).lower():
            pages.append(_read_page(entry, shuffle))
            n_sliders += len(pages[-1].stimuli)
            if n_sliders > _MAX_SLIDERS:
                raise too_large(name, f"{_MAX_SLIDERS:,} stimuli", "config")
    if not pages:
        raise ValueError(f"{name} has no page of the type 'mushra'")
    return Config(name, _text(top.get("testId")), pages)


def _list_entries(pages: list[object]) -> Iterator[tuple[object, int | None]]:
    """Yield the items of nested lists in order, each with a number for the list that shuffles it.

    webMUSHRA shuffles a list whose first item is the word "random".
    """
    pending: list[tuple[object, int | None]] = [(pages, None)]
    while pending:
        entry, shuffle = pending.pop()
        if not isinstance(entry, list):
            yield entry, shuffle
            continue
        if shuffle is None and entry[:1] == ["random"]:
            shuffle = id(entry)
        pending += [(inner, shuffle) for inner in reversed(entry)]


def _text(value: object) -> str:
    return to_label(value) if isinstance(value, str) else ""


def _file(value: object) -> str | None:
    return value if isinstance(value, str) and value.strip() else None


def _read_page(entry: dict[str, object], shuffle: int | None) -> Page:
    listed = entry.get("stimuli")
    if isinstance(listed, list):  # JavaScript uses the positions in a list as its keys.
        listed = {str(position): value for position, value in enumerate(listed)}
    files = listed if isinstance(listed, dict) else {}
    stimuli = [(_text(name), _file(value)) for name, value in files.items()]
    # webMUSHRA adds the anchors and the hidden reference. An anchor is listed here even if the page
    # does not ask for it, unless one of the page's own stimuli has its name.
    for anchor, option in ANCHORS.items():
        if anchor not in files or _text(entry.get(option)).lower() == "true":
            stimuli.append((anchor, None))
    reference = _file(entry.get("reference"))
    stimuli.append(("reference", reference))
    return Page(_text(entry.get("id")), _text(entry.get("name")), reference, stimuli, shuffle)


def find_training(pages: Sequence[Page]) -> set[int]:
    """Return the positions of the training pages.

    webMUSHRA does not mark them, so they are recognised by their ids and names.
    """
    ids, names = [page.id for page in pages], [page.name for page in pages]
    training = _pages_with(_TRAINING_WORD, ids) | _pages_with(_TRAINING_WORD, names)
    likely = training | _pages_with_ambiguous_id(ids)
    for labels in (ids, names):
        examples = _pages_with(_EXAMPLE_WORD, labels)
        if max(examples, default=0) < _count_opening(likely | examples) < len(pages):
            likely |= examples
    n_opening = _count_opening(likely)
    if n_opening == len(pages):
        return training
    # A page that is shuffled together with later pages does not really open the test.
    later_shuffles = {page.shuffle for page in pages[n_opening:]} - {None}
    return training | {i for i in range(n_opening) if pages[i].shuffle not in later_shuffles}


def _pages_with(word: re.Pattern[str], labels: list[str]) -> set[int]:
    """Return the positions of the labels that have a word, or none if every label has it."""
    positions = set()
    for position, label in enumerate(labels):
        if word.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)):  # Split camelCase into words.
            positions.add(position)
    return positions if len(positions) < len(labels) else set()


def _pages_with_ambiguous_id(ids: list[str]) -> set[int]:
    """Return the positions of ids such as "train_1", or "train_harp" if there is also a "harp"."""
    subjects = [_FILLER_WORD.sub("", page_id.lower()) for page_id in ids]
    allowed_rests = {"", *subjects}
    return {
        position
        for position, subject in enumerate(subjects)
        if _AMBIGUOUS_WORD.search(subject)
        and _AMBIGUOUS_WORD.sub("", subject, count=1) in allowed_rests
    }


def _count_opening(positions: set[int]) -> int:
    """Return how many of the positions 0, 1, 2, ... are in the set before one is missing."""
    return next(position for position in count() if position not in positions)


def find_pages(config: Config, patterns: Sequence[str]) -> set[int]:
    """Return the positions of the pages with these ids, in which ``*`` stands for any text."""
    found: set[int] = set()
    for pattern in map(str, patterns):
        matches = {
            position
            for position, page in enumerate(config.pages)
            if page.id == pattern or fnmatchcase(page.id, pattern)
        }
        if not matches:
            raise ValueError(f"{config.name} has no MUSHRA page with the id {pattern!r} to skip")
        found |= matches
    return found


# YAML as webMUSHRA reads it. Its parser, yaml.js, accepts more than the standard allows.

# The C parser is many times faster. PyYAML has it unless it was built without LibYAML.
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MAX_LINES = 100_000
_MAX_VALUES = 500_000  # Keys, texts, lists and mappings. The time depends mostly on their number.
_MAX_DEPTH = 100  # Of lists and mappings inside each other.
# Aliases of aliases let a short file stand for a huge one, so what they repeat is limited too.
# A value counts as its own text plus this much for its indentation and punctuation.
_MAX_REPEATED_CHARACTERS = 10_000_000
_CHARACTERS_AROUND_A_VALUE = 10

_CONTROL_CHARACTER = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029]")
# JSON writes an emoji as two such escapes, which LibYAML refuses.
_ESCAPED_SURROGATE_PAIR = re.compile(r"\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}")
_INDENTED_BY_TAB = re.compile(r" *\t\s*[^\s#]")
_KEY_AND_VALUE = re.compile(
    r"""(?P<indent> *(?:- +)*)(?P<key>"[^"]*"|'[^']*'|[^\s#"'{\[-].*?)(?<! ) *: +"""
    r"(?P<value>[^\s#].*)"
)
_COLLECTION_OR_ANCHOR = re.compile(r"[\[{]|&[\w-]+( |$)")
_QUOTED = re.compile(r""""[^"\\]*(?:\\.[^"\\]*)*"|'[^']*(?:''[^']*)*'(?!')""", re.DOTALL)


def _parse_yaml(text: str, name: str) -> object:
    """Return the content of the file called ``name``, as nested dicts, lists and text."""
    if max(text.count("\n"), text.count("\r")) > _MAX_LINES:
        raise too_large(name, f"{_MAX_LINES:,} lines", "config")
    text = _CONTROL_CHARACTER.sub(" ", text).replace(":\N{NO-BREAK SPACE}", ": ")
    text = _ESCAPED_SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    # Indenting by tabs remains an error, because the intended depth is not known.
    lines = [
        line if _INDENTED_BY_TAB.match(line) else line.replace("\t", " ")
        for line in re.split(r"\r\n?|\n", text)
    ]
    try:
        with suppress(yaml.YAMLError):
            return _ValueBuilder("\n".join(lines), name).build_document()
        return _ValueBuilder("\n".join(_quote_invalid_values(lines)), name).build_document()
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        place = f"{name}, line {mark.line + 1}" if mark else name
        raise ValueError(f"{place}: this is not YAML that can be read ({problem!s:.100})") from None


class _ValueBuilder:
    """Builds dicts, lists and text from the events of PyYAML's parser.

    PyYAML's own loaders are not used, because they limit neither nesting nor aliases, and because
    every scalar must stay text: a stimulus may be named ``no``, ``1_000`` or ``1:30``.
    """

    def __init__(self, text: str, name: str) -> None:
        self._events = yaml.parse(text, _PARSER)
        self._name = name
        self._anchors: dict[str, tuple[object, int] | None] = {}  # Each value, and its size.
        self._n_values = self._n_characters = self._n_repeated_characters = 0

    def build_document(self) -> object:
        """Return the one document of the text, or None if the text is empty."""
        documents: list[object] = []
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                if documents:
                    raise _syntax_error("a second document starts here", event)
                documents.append(self._build(next(self._events), depth=0))
        return documents[0] if documents else None

    def _build(self, event: yaml.Event, depth: int) -> object:
        self._n_values += 1
        if self._n_values > _MAX_VALUES:
            raise too_large(self._name, f"{_MAX_VALUES:,} keys and values", "config")
        if isinstance(event, yaml.AliasEvent):
            return self._follow_alias(event)
        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if depth > _MAX_DEPTH:
            raise ValueError(f"{self._name} is beyond the limit of {_MAX_DEPTH} levels of nesting")
        if event.anchor:
            self._anchors[event.anchor] = None  # The value is not complete yet.
        n_before = self._n_characters
        self._n_characters += _CHARACTERS_AROUND_A_VALUE
        value: object
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
            self._n_characters += len(event.value)
        else:
            items = []
            while not isinstance(inner := next(self._events), yaml.CollectionEndEvent):
                items.append(self._build(inner, depth + 1))
            value = items if isinstance(event, yaml.SequenceStartEvent) else _as_dict(items, event)
        # No other tag is obeyed. Usually it is only prose, as in "name: !Listen".
        if event.tag and event.tag.removeprefix("tag:yaml.org,2002:") not in ("str", "seq", "map"):
            value = None
        if event.anchor:
            self._anchors[event.anchor] = value, self._n_characters - n_before
        return value

    def _follow_alias(self, event: yaml.AliasEvent) -> object:
        if event.anchor not in self._anchors:
            raise _syntax_error(f"the alias {event.anchor!r} is not defined", event)
        anchored = self._anchors[event.anchor]
        if anchored is None:
            raise ValueError(f"{self._name}: the value &{event.anchor:.80} contains itself")
        value, n_characters = anchored
        self._n_characters += n_characters
        self._n_repeated_characters += n_characters
        if self._n_repeated_characters > _MAX_REPEATED_CHARACTERS:
            raise ValueError(
                f"{self._name} is beyond the limit of {_MAX_REPEATED_CHARACTERS // 10**6} MB for "
                "the text that its aliases repeat"
            )
        return value


def _syntax_error(problem: str, event: yaml.Event) -> yaml.YAMLError:
    # The marks of the C parser are of another class, but have the same attributes.
    return yaml.MarkedYAMLError(problem=problem, problem_mark=cast(yaml.Mark, event.start_mark))


def _as_dict(keys_and_values: list[object], start: yaml.Event) -> dict[str, object]:
    """Return a mapping, with the mappings that it inherits through the merge key ``<<``."""
    inherited: dict[str, object] = {}
    own: dict[str, object] = {}
    for key, value in zip(keys_and_values[::2], keys_and_values[1::2], strict=True):
        if key == "<<":
            # In a list of mappings to merge, the first takes precedence.
            for parent in reversed(value) if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise _syntax_error("only a mapping can be merged with <<", start)
                inherited |= parent
        elif isinstance(key, list | dict):
            raise _syntax_error("a list or a mapping is used as a key", start)
        elif isinstance(key, str) and own.setdefault(key, value) != value:
            # A key with two values gets none, because releases of yaml.js differ on which counts.
            own[key] = None
    return inherited | own


def _quote_invalid_values(lines: list[str]) -> Iterator[str]:
    """Quote each value that is not valid YAML, such as ``content: Note: use headphones``."""
    text = "\n".join(lines)
    start = offset = 0  # The next line's index in the list, and its position in the text.
    while start < len(lines):
        entry, end = _KEY_AND_VALUE.fullmatch(lines[start]), start + 1
        if entry is None or _COLLECTION_OR_ANCHOR.match(entry["value"]):
            yield lines[start]
        else:
            # The value goes on to its closing quotation mark, and over the lines that are indented
            # further than its key.
            if quoted := _QUOTED.match(text, offset + entry.start("value")):
                end += quoted[0].count("\n")
            while end < len(lines) and not lines[end][: len(entry["indent"]) + 1].strip():
                end += 1
            yield from _quote_if_invalid(entry, lines[start:end])
        offset += sum(len(line) + 1 for line in lines[start:end])
        start = end


def _quote_if_invalid(entry: re.Match[str], lines: list[str]) -> list[str]:
    """Return the lines of one key and its value, with the value quoted if it needs to be."""
    if _is_valid_yaml("\n".join(lines)):
        return lines
    # Prose can go on over further lines. After a type, an id or a file name, such a line is wrongly
    # indented, which the parser should report.
    is_prose = entry["key"] not in ("type", "id") and not has_audio_suffix(entry["value"].strip())
    if not is_prose and "".join(lines[1:]).strip():
        return lines
    words = " ".join([entry["value"], *lines[1:]]).split()
    value = json.dumps(" ".join(words), ensure_ascii=False)
    blank_lines = [""] * (len(lines) - 1)  # Errors further down then keep their line numbers.
    return [f"{entry['indent']}{entry['key']}: {value}", *blank_lines]


def _is_valid_yaml(text: str) -> bool:
    depth = 0
    try:
        for event in islice(yaml.parse(text, _PARSER), _MAX_VALUES):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH:  # The parser's time grows with the square of the depth.
                return False
    except yaml.YAMLError:
        return False
    return True
