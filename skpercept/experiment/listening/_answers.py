"""Checks on what a listener's browser sends."""

import unicodedata
from typing import Any

SURVEY_SLIDERS = ("difficulty", "confidence", "tiredness")
SURVEY_FIELDS = (*SURVEY_SLIDERS, "equipment", "comments")
_EQUIPMENT = ("headphones", "earbuds", "speakers")
_MOST_PLAYS = 100_000


class BadAnswerError(Exception):
    """The request is not one that the page makes."""


def text(body: dict[str, Any], field: str, *, most: int) -> str:
    """Typed text, without the control characters that a terminal or a table would act on."""
    value = body.get(field, "")
    if not isinstance(value, str) or len(value) > most:
        raise BadAnswerError(f"{field} must be text of at most {most} characters.")
    return "".join(
        character
        for character in value.replace("\t", " ")
        if character == "\n" or unicodedata.category(character) not in ("Cc", "Cs")
    ).strip()


def name(body: dict[str, Any]) -> str:
    """The listener's name, on one line."""
    return " ".join(text(body, "name", most=80).split())


def slider(body: dict[str, Any], field: str) -> float:
    """A slider's position."""
    value: Any = body.get(field)
    if type(value) not in (int, float) or not 0 <= value <= 100:
        raise BadAnswerError(f"{field} must be a number from 0 to 100.")
    return float(value)


def plays(body: dict[str, Any]) -> tuple[int, int]:
    """How often the reference and the test were played."""
    counts: list[Any] = [body.get("reference_plays"), body.get("test_plays")]
    if not all(type(count) is int and 1 <= count <= _MOST_PLAYS for count in counts):
        raise BadAnswerError("Both the reference and the test must have been played.")
    return counts[0], counts[1]


def survey(body: dict[str, Any]) -> dict[str, Any]:
    """The closing survey; any question may be left out."""
    if body.get("equipment") not in (None, *_EQUIPMENT):
        raise BadAnswerError(f"equipment must be one of {', '.join(_EQUIPMENT)}.")
    return {
        **{field: slider(body, field) for field in SURVEY_SLIDERS if body.get(field) is not None},
        "equipment": body.get("equipment"),
        "comments": text(body, "comments", most=2000),
    }
