"""The steps that come before a metric."""

from skpercept.transformers._cochlear import CochlearBandTransformer
from skpercept.transformers._membrane import BMTransformer

__all__ = ["BMTransformer", "CochlearBandTransformer"]
