"""The auditory distance as a PyTorch loss. It needs the ``torch`` extra."""

# ruff: noqa: E402
from skpercept._utils import require

require("torch", extra="torch")

from skpercept.torch._loss import AuditoryLoss

__all__ = ["AuditoryLoss"]
