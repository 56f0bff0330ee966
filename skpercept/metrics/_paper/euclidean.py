"""The Euclidean distance between frames, with no further mapping."""

from sklearn.utils import Tags

from skpercept.metrics._base import BaseMetric
from skpercept.transformers import Frames


class EuclideanMetric(BaseMetric):
    """The mean Euclidean distance between corresponding frames. It needs no ``fit``.

    After ``BMTransformer``, this is the basilar membrane (BM) model of Oh et al. Fitting it to
    ratings does not change the distance. It only makes ``predict`` return values on their scale.

    Attributes
    ----------
    calibration_ : array of shape (3,)
        The offset, slope and knee of the curve by which ``predict`` maps distances to ratings. It
        exists only if ratings were fitted.
    n_features_in_ : int
        The number of bands, if ``fit`` was called.

    Examples
    --------
    >>> pair = [[[0.0, 0.0]], [[3.0, 4.0]]]  # (2, n_frames, n_bands)
    >>> EuclideanMetric().predict([pair])
    array([5.])
    """

    def linear_map(self) -> None:
        """Return None, because the map is the identity, whatever the number of bands is.

        :meta private:
        """

    def _map(self, frames: Frames) -> Frames:
        return frames.copy()

    def _difference(self, pair: Frames) -> Frames:
        return pair[1] - pair[0]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags
