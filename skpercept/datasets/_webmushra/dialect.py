"""YAML as webMUSHRA reads it. Its parser, yaml.js, takes more than the standard allows."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import ClassVar

import yaml

from skpercept.datasets._suffixes import has_audio_suffix

_ENTRY = re.compile(r"""( *(?:- +)*)("[^"]*"|'[^']*'|[^\s#"'{\[-].*?) *: +([^\s#].*)""")
_STRUCTURE = re.compile(r"[\[{]|&[\w-]+( |$)")  # A list, a mapping or an anchor.
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^']|'')*'(?!')""", re.DOTALL)
_CONTROL = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029]")
_TAB_INDENT = re.compile(r" *\t\s*[^\s#]")


class _Loader(yaml.SafeLoader):
    """Keeps every scalar as text, since a stimulus may be named ``no``, ``1_000`` or ``1:30``."""

    yaml_implicit_resolvers: ClassVar = {  # type: ignore[misc]
        "<": yaml.SafeLoader.yaml_implicit_resolvers["<"]
    }

    def compose_mapping_node(self, anchor: dict[object, yaml.Node]) -> yaml.MappingNode:
        """A key given two values gets none: releases of yaml.js differ on which one counts."""
        node = super().compose_mapping_node(anchor)
        first: dict[str, yaml.Node] = {}
        for key, value in list(node.value):
            is_name = isinstance(key, yaml.ScalarNode) and key.value != "<<"
            if is_name and first.setdefault(key.value, value).value != value.value:
                node.value.append((key, yaml.ScalarNode("tag:yaml.org,2002:null", "")))
        return node


_Loader.add_constructor(None, lambda *_: None)  # As `name: !Listen`.


def parse(text: str, name: str) -> object:
    """Nested dicts, lists and text."""
    lines = re.split(r"\r\n?|\n", _CONTROL.sub(" ", text).replace(":\N{NO-BREAK SPACE}", ": "))
    lines = [line if _TAB_INDENT.match(line) else line.replace("\t", " ") for line in lines]
    try:
        with suppress(yaml.YAMLError):
            return yaml.load("\n".join(lines), _Loader)
        return yaml.load("\n".join(_with_prose_quoted(lines)), _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        place = f"{name}, line {mark.line + 1}" if mark else name
        raise ValueError(f"{place}: this is not YAML that can be read ({problem!s:.100})") from None


def _with_prose_quoted(lines: list[str]) -> Iterator[str]:
    """Quote each value that is not valid YAML, such as ``content: Note: use headphones``."""
    start = 0
    while start < len(lines):
        entry, end = _ENTRY.fullmatch(lines[start]), start + 1
        if entry is None or _STRUCTURE.match(entry[3]):
            yield lines[start]
        else:
            quoted = entry[3][0] in "\"'" and _QUOTED.match("\n".join([entry[3], *lines[end:]]))
            if quoted:
                end += quoted[0].count("\n")
            while end < len(lines) and not lines[end][: len(entry[1]) + 1].strip():
                end += 1
            yield from _valid_entry(entry, lines[start:end])
        start = end


def _valid_entry(entry: re.Match[str], lines: list[str]) -> list[str]:
    try:
        list(yaml.parse("\n".join(lines), _Loader))
    except yaml.YAMLError:
        # Prose runs on over deeper lines, but below a name or a file, such a line is a slip.
        is_prose = entry[2] not in ("type", "id") and not has_audio_suffix(entry[3].strip())
        if is_prose or not "".join(lines[1:]).strip():
            value = " ".join(" ".join([entry[3], *lines[1:]]).split())
            blanks = [""] * (len(lines) - 1)  # They keep the numbers of later lines.
            return [f"{entry[1]}{entry[2]}: {json.dumps(value, ensure_ascii=False)}", *blanks]
    return lines
