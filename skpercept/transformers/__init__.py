"""The steps that come before a metric."""

from skpercept.transformers.cochlear import CochlearBandTransformer
from skpercept.transformers.membrane import BMTransformer

__all__ = ["BMTransformer", "CochlearBandTransformer"]
