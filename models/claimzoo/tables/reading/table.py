"""From a file to a typed table."""

import gzip
import io
import os
import unicodedata
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from claimzoo.errors import DataError, DataWarning, suggest, warn
from claimzoo.tables.canonical import from_arrow
from claimzoo.tables.reading import clean, delimited, kinds, layout, workbooks

MAX_BYTES = 4 * 2**30
_LARGE = 2**20
_LABELS_COMPARED = 100_000


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] = (),
    text: Sequence[str] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx or Parquet, gzipped or not, as people really save them.

    Parameters
    ----------
    path : str or path
    columns : iterable of str, optional
        Names that you expect. A header that differs only in letter case, spaces or underscores
        takes yours.
    text : sequence of str, optional
        Columns to keep as text, whatever they look like.
    decimal : {".", ","}, optional
        Needed only where the file does not show it, as when every number is like 1,234.
    dayfirst : bool, optional
        Needed only where every date is like 01/02/2007.
    sheet : str, optional
        Needed only where several sheets hold data.
    encoding, separator : str, optional
        By default they are detected.

    Returns
    -------
    DataFrame

    Raises
    ------
    DataError
        If the file is ambiguous or broken. The message names the option that settles it.

    Warns
    -----
    DataWarning
        For each thing that was left out or looks wrong, such as a totals row.
    """
    options = {"decimal": decimal, "dayfirst": dayfirst, "sheet": sheet, "encoding": encoding}
    table, notes = read_with_notes(path, columns=columns, text=text, separator=separator, **options)
    for note in notes:
        warn(note, DataWarning)
    return table.reset_index(drop=True)


def read_with_notes(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] = (),
    text: Sequence[str] = (),
    decimal: Any = None,
    dayfirst: Any = None,
    sheet: Any = None,
    encoding: Any = None,
    separator: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Do `read_table`, but index the rows by their number in the file, and return the notes."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is '.' or ',', not {decimal!r}.")
    content, notes = _content(Path(path).expanduser()), list[str]()
    text = [text] if isinstance(text, str) else list(text)
    expected = [*columns, *text]
    if content.startswith(b"PAR1"):
        table = _parquet(content)
        table = table.set_axis(_named(table.columns, expected), axis=1)
        table = table.assign(**{name: table[name].astype(str) for name in text if name in table})
        return table, _similar_labels(table)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is an old or password-protected workbook. Save it as xlsx or CSV.")
    if len(content) > _LARGE and (decimal, encoding, separator) == (None, None, None):
        found = clean.read_if_clean(content, lambda names: _named(names, expected), text, dayfirst)
        if found is not None:
            return found[0], _similar_labels(found[1])
    if content.startswith(b"PK\x03\x04"):
        grid = workbooks.cells(content, sheet, MAX_BYTES, notes)
    else:
        grid, separator = delimited.split(delimited.decode(content, encoding, notes), separator)
    table = layout.find_table(grid, notes)
    table = table.set_axis(_named(table.columns, expected), axis=1)
    for name in set(text) - set(table.columns) - set(columns):
        raise DataError(f"The file has no column {name!r}. {suggest(name, table.columns)}")
    if totals := layout.totals_rows(table, kinds.any_numbers):
        listed = ", ".join(map(str, totals[:10])) + " and more" * (len(totals) > 10)
        rows = "rows" if len(totals) > 1 else "row"
        notes.append(f"Left out as totals, not data: {rows} {listed} of the file.")
        table = table.drop(index=totals)
    table = kinds.with_types(table, decimal, dayfirst, text, separator != ";", notes)
    return table, notes + _similar_labels(table)


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        is_packed = file.peek(2).startswith(b"\x1f\x8b")
        if not is_packed and path.stat().st_size <= MAX_BYTES:
            return path.read_bytes()
        source, pieces = gzip.GzipFile(fileobj=file) if is_packed else file, []
        try:
            while piece := source.read(2**24):
                pieces.append(piece)
                if sum(map(len, pieces)) > MAX_BYTES:
                    raise DataError(f"{path} holds more than {MAX_BYTES:,} bytes, the limit.")
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise DataError(f"{path} is a damaged gzip file, or was cut short: {error}") from None
    return b"".join(pieces)


def _parquet(content: bytes) -> pd.DataFrame:
    try:
        stored = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        groups = (stored.metadata.row_group(at) for at in range(stored.num_row_groups))
        if (size := sum(group.total_byte_size for group in groups)) > MAX_BYTES:
            raise DataError(f"The file unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}.")
        table = from_arrow(stored.read(use_pandas_metadata=True))
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"The file is not whole Parquet: {error}") from None
    table = table.reset_index(drop=not any(table.index.names))
    return table.set_axis(table.index + 1)


def _named(found: Iterable[object], expected: list[str]) -> pd.Index:
    names = [layout.tidy_name(name) for name in found]
    wanted = {_folded(name): name for name in expected if name not in names}
    return layout.distinct(n if n in expected else wanted.get(_folded(n), n) for n in names)


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())


def _similar_labels(table: pd.DataFrame | dict[str, pd.Series]) -> list[str]:
    """Return a note for each column with labels that differ only in letter case or spaces."""
    notes = []
    for name, values in table.items():
        if pd.api.types.infer_dtype(values) in ("string", "categorical", "bytes"):
            labels = pd.Series(values.unique()[:_LABELS_COMPARED]).dropna().astype(str)
            key = labels.str.lower().str.replace(r"\s", "", regex=True)
            if (alike := key.duplicated()).any():
                spellings = " and ".join(map(repr, labels[key == key[alike].iloc[0]]))
                notes.append(
                    f"Column {name!r} has labels that differ only in case or spaces, such as "
                    f"{spellings}. They count as different levels; correct them if they are one."
                )
    return notes
