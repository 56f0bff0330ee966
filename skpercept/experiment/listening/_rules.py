"""The numbers that shape a test. The defaults are the paper's."""

from dataclasses import dataclass
from numbers import Integral, Real

_LEAST = {"ratings_per_pair": 1, "max_rounds": 1, "practice_rounds": 0, "break_every": 0}
_MOST = 100_000


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How many rounds there are and who gets them; ``ListeningTest`` describes each field."""

    ratings_per_pair: int = 3
    max_rounds: int = 200
    practice_rounds: int = 3
    break_every: int = 40
    idle_minutes: float = 15.0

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
