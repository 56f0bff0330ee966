"""The size of the largest table that is read. docs/tables.md states these limits."""

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 100_000_000  # Empty cells count too.
MAX_LINE_LENGTH = 1_000_000  # In characters.
MAX_ROWS_ABOVE_HEADER = 100
# A workbook takes many times longer to read than a text file, so its limits are lower.
MAX_WORKBOOK_BYTES = 50_000_000  # After unpacking, and without its pictures.
MAX_WORKBOOK_ROWS = 2**20  # This is also the limit of Excel.
MAX_WORKBOOK_CELLS = 20_000_000


def too_large(name: str, limit: str, kind: str = "table") -> ValueError:
    """Return the error for a file that is beyond a limit."""
    remedy = "save it as CSV" if kind == "workbook" else "split it"
    return ValueError(f"{name} is beyond the limit of {limit} for a {kind}; {remedy}")
