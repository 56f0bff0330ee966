"""The base class of the transformers and the metrics."""

from importlib import import_module
from typing import Self

from sklearn.base import BaseEstimator, TransformerMixin

from skpercept._scoring import Frames
from skpercept._utils import VersionedPickle


class FrameEstimator(VersionedPickle, TransformerMixin, BaseEstimator):
    """An estimator whose ``transform`` gives frames."""

    _container = "default"

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose whether ``transform`` returns one clip's frames as a DataFrame.

        Pairs have more axes than a table, and differ in length, so they stay a list of arrays.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, default=None
            The container for an output of shape ``(n_frames, n_bands)``. ``None`` changes nothing.

        Returns
        -------
        self : estimator
        """
        if transform not in (None, "default", "pandas", "polars"):
            raise ValueError(
                f"transform must be 'default', 'pandas' or 'polars', not {transform!r}."
            )
        if transform not in (None, self._container):
            self._container = str(transform)
        return self

    def _as_output(self, frames: Frames, X: object) -> Frames:
        """The frames, as a DataFrame if ``set_output`` asked for one."""
        if self._container == "default" or frames.ndim != 2:
            return frames
        name = type(self).__name__.lower()
        columns = {f"{name}{index}": column for index, column in enumerate(frames.T)}
        table = import_module(self._container).DataFrame(columns)
        both_are_pandas = hasattr(X, "iloc") and hasattr(table, "iloc")
        return table.set_axis(X.index) if both_are_pandas else table  # type: ignore[attr-defined]

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._container)
