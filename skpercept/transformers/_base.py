"""What all of our estimators share."""

from importlib import import_module
from typing import Self

from sklearn.base import BaseEstimator, TransformerMixin

from skpercept._scoring import Frames
from skpercept._utils import VersionedPickle


class FrameEstimator(VersionedPickle, TransformerMixin, BaseEstimator):
    """An estimator whose ``transform`` gives frames."""

    _container = "default"

    def set_output(self, *, transform: str | None = None) -> Self:
        """Give one clip's ``(n_frames, n_bands)`` as a "pandas" or "polars" DataFrame.

        Pairs have more axes than a table, and differ in length, so they stay a list of arrays.
        """
        if transform not in (None, "default", "pandas", "polars"):
            raise ValueError(
                f"transform must be 'default', 'pandas' or 'polars', not {transform!r}."
            )
        if transform not in (None, self._container):
            self._container = str(transform)
        return self

    def _as_output(self, frames: Frames, X: object) -> Frames:
        """The frames or, as ``set_output`` asks, a DataFrame that stands in for them."""
        if self._container == "default" or frames.ndim != 2:
            return frames
        name = type(self).__name__.lower()
        columns = {f"{name}{index}": column for index, column in enumerate(frames.T)}
        table = import_module(self._container).DataFrame(columns)
        return table.set_axis(X.index) if hasattr(X, "iloc") and hasattr(table, "iloc") else table  # type: ignore[attr-defined]

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._container)
