"""From band pressures to the vibration of the basilar membrane."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags
from sklearn.utils.parallel import Parallel, delayed

from skpercept._scoring import info_of, labelled
from skpercept.hearing.membrane import CurvesLike, Membrane, gain_matrix, make_membrane, vibration
from skpercept.transformers._base import FrameEstimator
from skpercept.transformers._validation import Frames, FramesLike, check_frames


class BMTransformer(FrameEstimator):
    """The level-dependent response of the basilar membrane (BM). It needs no ``fit``.

    Each band's pressure moves the places around it, with a gain that is higher and more sharply
    tuned the quieter the band is. A frame's response is the sum over its bands.

    Parameters
    ----------
    gain_curves : path, GainCurves or (levels_db, offsets, gains), default=None
        Your own curves; ``None`` gives the packaged ones, which are spaced for 96 bands. See
        ``skpercept.hearing.membrane.load_gain_curves``.
    n_jobs : int, default=None
        The number of parallel jobs over the items of a list. joblib uses threads by default.

    Attributes
    ----------
    n_features_in_ : int
        The number of bands, if ``fit`` was called.

    Examples
    --------
    >>> frames_pa = np.zeros((1, 96))
    >>> frames_pa[0, 9] = 0.2
    >>> BMTransformer().transform(frames_pa)[0, [4, 9, 14]].round(3)
    array([0.   , 0.56 , 1.174])
    """

    framewise = True
    """Each frame is mapped alone, so a long pair can be transformed in blocks.

    :meta private:
    """

    def __init__(self, *, gain_curves: CurvesLike = None, n_jobs: int | None = None) -> None:
        self.gain_curves = gain_curves
        self.n_jobs = n_jobs

    def fit(self, X: FramesLike, y: object = None) -> Self:
        """Check the curves and the frames, and note the number of bands."""
        self.membrane()
        frames = check_frames(X, owner=type(self).__name__, non_negative=True)
        self.n_features_in_ = frames[0].shape[-1]
        return self

    def transform(self, X: FramesLike) -> Frames | list[Frames]:
        """Map pressures in Pa to velocities in mm/s.

        Parameters
        ----------
        X : array of shape (..., n_frames, n_bands), or a list of them
            Band pressures in Pa. float32 stays float32, and is many times faster than float64.

        Returns
        -------
        velocities : array, or list of arrays
            In mm/s, in the same form as ``X``.
        """
        frames, membrane = self._check(X), self.membrane()
        if not isinstance(frames, list):
            return self._as_output(labelled(vibration(frames, membrane), info_of(frames)), X)
        run = Parallel(n_jobs=self.n_jobs if len(frames) > 1 else 1, prefer="threads")
        velocities = run(delayed(vibration)(item, membrane) for item in frames)
        return [labelled(v, info_of(item)) for v, item in zip(velocities, frames, strict=True)]

    def matrix(self, frame_pa: ArrayLike) -> NDArray[np.float64]:
        """Return the gains ``T`` of one frame ``x`` of shape ``(n_bands,)``, in mm/s/Pa.

        ``T`` is ``(n_bands, n_bands)``, and ``T @ x`` is the frame's transform.
        """
        if np.ndim(frame_pa) != 1:
            raise ValueError(f"matrix takes one frame, (n_bands,), not shape {np.shape(frame_pa)}.")
        return gain_matrix(self._check(np.asarray(frame_pa)[None])[0], self.membrane())

    def membrane(self) -> Membrane:
        """Return the parameters, for the functions in ``skpercept.hearing.membrane``."""
        return make_membrane(self.gain_curves)

    def _check(self, X: FramesLike) -> Frames | list[Frames]:
        n_bands = getattr(self, "n_features_in_", None)
        return check_frames(X, owner=type(self).__name__, n_bands=n_bands, non_negative=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.three_d_array = True
        tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
