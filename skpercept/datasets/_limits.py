"""The largest table that is read."""

MAX_BYTES = 500_000_000  # For a workbook, once unpacked.
MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_ROWS_ABOVE_HEADER = 100


def too_large(name: str, limit: str) -> ValueError:
    """The error for a table beyond a limit."""
    return ValueError(f"{name} is beyond the limit of {limit} for a table; split it")
