"""Parsing YAML as webMUSHRA does. Its parser, yaml.js, accepts more than the standard allows."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress

import yaml

from skpercept.datasets._suffixes import has_audio_suffix

# The C parser is many times faster. PyYAML has it unless it was built without LibYAML.
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MAX_LINES = 100_000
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
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^']|'')*'(?!')""", re.DOTALL)


def parse_yaml(text: str, name: str) -> object:
    """Return the content of the file called ``name``, as nested dicts, lists and text."""
    text = _CONTROL_CHARACTER.sub(" ", text).replace(":\N{NO-BREAK SPACE}", ": ")
    text = _ESCAPED_SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    # Indenting by tabs remains an error, because the intended depth is not known.
    lines = [
        line if _INDENTED_BY_TAB.match(line) else line.replace("\t", " ")
        for line in re.split(r"\r\n?|\n", text)
    ]
    if len(lines) > _MAX_LINES + 1:  # The text after the last line end is usually empty.
        raise ValueError(f"{name} is beyond the limit of {_MAX_LINES:,} lines for a config")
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
        self._n_characters = self._n_repeated_characters = 0

    def build_document(self) -> object:
        """Return the one document of the text, or None if the text is empty."""
        documents = []
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                if documents:
                    raise _syntax_error("a second document starts here", event)
                documents.append(self._build(next(self._events), depth=0))
        return documents[0] if documents else None

    def _build(self, event: yaml.Event, depth: int) -> object:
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
            value = items if isinstance(event, yaml.SequenceStartEvent) else _as_dict(items)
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
    return yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)


def _as_dict(keys_and_values: list[object]) -> dict[str, object]:
    """Return a mapping, with the mappings that it inherits through the merge key ``<<``."""
    inherited: dict[str, object] = {}
    own: dict[str, object] = {}
    for key, value in zip(keys_and_values[::2], keys_and_values[1::2], strict=True):
        if key == "<<":
            # In a list of mappings to merge, the first takes precedence.
            for parent in reversed(value) if isinstance(value, list) else [value]:
                if isinstance(parent, dict):
                    inherited |= parent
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
        for event in yaml.parse(text, _PARSER):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH:  # The parser's time grows with the square of the depth.
                return False
    except yaml.YAMLError:
        return False
    return True
