"""Checks on what a listener's browser sends."""

import unicodedata
from collections.abc import Mapping
from typing import TypedDict

_EQUIPMENT = ("headphones", "earbuds", "speakers")
_MOST_PLAYS = 100_000

Body = Mapping[str, object]


class Survey(TypedDict):
    """The closing survey; any question may be left out."""

    difficulty: float | None
    confidence: float | None
    tiredness: float | None
    equipment: str | None
    comments: str | None


class BadAnswerError(Exception):
    """The request is not one that the page makes."""


def text(body: Body, field: str, *, most: int) -> str:
    """Typed text, without the control characters that a terminal or a table would act on."""
    value = body.get(field, "")
    if not isinstance(value, str) or len(value) > most:
        raise BadAnswerError(f"{field} must be text of at most {most} characters.")
    return "".join(
        character
        for character in value.replace("\t", " ")
        if character == "\n" or unicodedata.category(character) not in ("Cc", "Cs")
    ).strip()


def name(body: Body) -> str:
    """The listener's name, on one line."""
    return " ".join(text(body, "name", most=80).split())


def slider(body: Body, field: str) -> float:
    """A slider's position."""
    value = body.get(field)
    if not isinstance(value, int | float) or isinstance(value, bool) or not 0 <= value <= 100:
        raise BadAnswerError(f"{field} must be a number from 0 to 100.")
    return float(value)


def plays(body: Body) -> tuple[int, int]:
    """How often the reference and the test were played."""
    counts = [
        count
        for count in (body.get("reference_plays"), body.get("test_plays"))
        if type(count) is int and 1 <= count <= _MOST_PLAYS
    ]
    if len(counts) < 2:
        raise BadAnswerError("Both the reference and the test must have been played.")
    return counts[0], counts[1]


def survey(body: Body) -> Survey:
    """The answers to the closing survey."""
    equipment = body.get("equipment")
    if equipment not in (None, *_EQUIPMENT):
        raise BadAnswerError(f"equipment must be one of {', '.join(_EQUIPMENT)}.")

    def answer(field: str) -> float | None:
        return None if body.get(field) is None else slider(body, field)

    return Survey(
        difficulty=answer("difficulty"),
        confidence=answer("confidence"),
        tiredness=answer("tiredness"),
        equipment=None if equipment is None else str(equipment),
        comments=text(body, "comments", most=2000),
    )
