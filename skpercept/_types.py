"""What users may pass as a metric. Naming it imports no scikit-learn."""

import os
from typing import Any, Protocol, TypeAlias


class Estimator(Protocol):
    """Anything of scikit-learn's kind: a step, a Pipeline or a search."""

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


MetricLike: TypeAlias = str | os.PathLike[str] | Estimator
