"""The largest tables and designs that are accepted. Each is checked before the memory is asked for."""

from cdajax.errors import InputError

MAX_CELLS = 1_000_000_000  # rows × columns: 8 GB of float64
MAX_COLUMNS = 5_000  # of the design matrix
MAX_LEVELS = 2_000  # of a fixed factor; group terms have no limit
MAX_ORDER = 8  # variables in one interaction; choosing its contrasts takes 2**order steps
MAX_FILE_BYTES = 4 * 2**30  # after decompression
MAX_SHEET_ROWS = 2**20  # Excel's own limit
MAX_SHEET_TEXT = 2**27  # characters beyond ten for each unpacked byte; cells can share one long text


def check_size(rows: int, columns: int, what: str, stored: int | None = None) -> None:
    """Refuse a matrix of this shape if it is beyond the limits. It may have only so many numbers `stored` in a row."""
    if columns > MAX_COLUMNS or rows * (columns if stored is None else stored) > MAX_CELLS:
        raise InputError(
            f"{what} would have {rows:,} rows × {columns:,} columns, but the limits are {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells. Use fewer terms, write a factor with many levels as a group term such as (1|g), "
            "or merge equal rows and pass `weights`."
        )


def check_file_size(size: int = 0, cells: int = 0) -> None:
    """Refuse a file with too many bytes, or too many cells in the columns to be read."""
    if size > MAX_FILE_BYTES or cells > MAX_CELLS:
        raise InputError(
            f"It is beyond the limits of {MAX_FILE_BYTES:,} bytes unpacked and {MAX_CELLS:,} cells. "
            "Save only the columns that the model uses, or merge equal rows and pass `weights`."
        )


def check_workbook(rows: int, characters: int, size: int) -> None:
    """Refuse a sheet whose first `rows` hold far more text than the `size` of its unpacked workbook explains."""
    most = min(MAX_SHEET_TEXT + 10 * size, MAX_FILE_BYTES)
    if rows > MAX_SHEET_ROWS or characters > most:
        raise InputError(
            f"A sheet is beyond the limits of {MAX_SHEET_ROWS:,} rows and, for a workbook of this size, {most:,} "
            "characters. Save only the columns that the model uses, with short labels."
        )
