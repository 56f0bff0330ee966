"""What shapes a test, and is kept with it. The defaults are the paper's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

_LEAST = {"ratings_per_pair": 1, "max_rounds": 1, "practice_rounds": 0, "break_every": 0}
_MOST = 100_000
_SWITCHES = ("every_pair", "hidden_references", "as_scored")
_NO_LIMIT = 2**31


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What is played, and to whom; ``ListeningTest`` describes each field."""

    ratings_per_pair: int = 3
    max_rounds: int = 200
    practice_rounds: int = 3
    break_every: int = 40
    idle_minutes: float = 15.0
    every_pair: bool = False
    hidden_references: bool = False
    as_scored: bool = False

    def __post_init__(self) -> None:
        # NumPy's numbers become Python's, which JSON and SQLite understand.
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) <= _MOST:
                raise ValueError(
                    f"{name} must be a whole number from {least} to {_MOST}, not {value!r}."
                )
            object.__setattr__(self, name, int(value))
        if not isinstance(self.idle_minutes, Real) or not float(self.idle_minutes) > 0:
            raise ValueError(f"idle_minutes must be above 0, not {self.idle_minutes!r}.")
        object.__setattr__(self, "idle_minutes", float(self.idle_minutes))
        for name in _SWITCHES:
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))

    def changed(self, changes: Mapping[str, float | None]) -> "Rules":
        """These rules, with each change that is not None."""
        given = {name: value for name, value in changes.items() if value is not None}
        rules = replace(self, **given)  # type: ignore[arg-type]  # Checked as it is made.
        for name in ("ratings_per_pair", "max_rounds"):
            if rules.every_pair and name in given:
                raise ValueError(
                    f"{name} does not apply while every listener rates every pair. Leave it out, "
                    "or end that rule with --no-every-pair (every_pair=False)."
                )
        return rules

    @property
    def most_ratings(self) -> int:
        """For one pair."""
        return _NO_LIMIT if self.every_pair else self.ratings_per_pair

    @property
    def most_rounds(self) -> int:
        """For one listener."""
        return _NO_LIMIT if self.every_pair else self.max_rounds
