"""The paper's metrics and their training."""
