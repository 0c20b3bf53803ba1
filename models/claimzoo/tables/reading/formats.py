"""Tell a file's format by its content, and unpack it within the limits."""

import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from claimzoo.errors import DataError, suggest
from claimzoo.tables import limits

PARQUET, XLSX, TEXT = "Parquet", "xlsx", "text"
_GZIP, _ZIP, _OFFICE = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"
_PIECE = 2**24
_HELD_WHOLE = r"(sharedStrings|styles|workbook)\.xml"
# After this much, the rest of a packed file is taken to be like its start.
_ENOUGH_TO_TELL = 2**28
_EXPORT, _UNPACK = "Export it as CSV or Parquet.", "Unpack it first, or pack it with zip or gzip."
_REFUSED = {
    rb"\0{12}\xc2\xea\x81\x60": ("a SAS data set", "Export it as CSV, with PROC EXPORT."),
    rb"HEADER RECORD\*{7}|\*\*COMPRESSED\*\*": ("a SAS transport file", _EXPORT),
    rb"\$FL[23]@": ("an SPSS file", _EXPORT),
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": ("a Stata file", _EXPORT),
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", "Export it with write.csv."),
    rb"ARROW1\0|FEA1": ("an Arrow or Feather file", _EXPORT),
    rb"SQLite format 3": ("an SQLite database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"\x89HDF|CDF[\x01\x02]": ("HDF5 or netCDF, as a saved fit is", "Name the table instead."),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"%PDF-": ("a PDF document", "Use the workbook that it was printed from."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", "Use the workbook that it shows."),
    rb"BZh\d1AY": ("packed with bzip2", _UNPACK),
    rb"\xfd7zXZ": ("packed with xz", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("packed with Zstandard", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7-Zip or RAR archive", _UNPACK),
    rb"(?s).{257}ustar[ \0]": ("a tar archive", _UNPACK),
    rb"(?i)(\xef\xbb\xbf)?\s*(<(\?xml|!doctype|html|table|meta)|MIME-Version:)": (
        "a web page or XML, whatever its name",
        "Open it in a spreadsheet, and save it as xlsx or CSV.",
    ),
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': ("JSON", _EXPORT),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file with 'git lfs pull'."),
}
_ZIPPED_DOCUMENTS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "a Numbers or Pages document",
}


class _ShortReads(io.BufferedReader):
    """A file that gzip cannot read far ahead in, so that its place shows how much is unpacked."""

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(min(size, 2**13) if size else size)


def read_content(path: Path, member: str | None) -> tuple[bytes, str, bool]:
    """Return the unpacked bytes, their format, and whether `member` named one of a zip's files."""
    if not path.is_file():
        folder = " It is a folder; name a file in it." * path.is_dir()
        raise FileNotFoundError(f"There is no file {path}.{folder}")
    size = path.stat().st_size
    with _ShortReads(io.FileIO(path)) as file:
        if file.peek(2).startswith(_GZIP):
            with _naming_damage(f"{path} is a damaged gzip file, or was cut short"):
                content = _unpacked(gzip.GzipFile(fileobj=file), file, size, str(path))
        else:
            _refuse_other_formats(file.peek(512))
            _require_modest(size, 0, str(path))
            content = path.read_bytes()
            if len(content) > limits.MAX_ROWS and _plain_format(content) == TEXT:
                _require_modest(size, content.count(b"\n"), str(path))
    if kind := _format(content):
        return content, kind, False
    with opened_zip(content) as archive:
        chosen = _data_member(archive, member)
        _require_modest(chosen.file_size, 0, chosen.filename)
        with archive.open(chosen) as file:
            content = _unpacked(file, file, chosen.file_size, chosen.filename)
    if kind := _format(content):
        return content, kind, member in (chosen.filename, PurePosixPath(chosen.filename).name)
    raise DataError(f"{path} holds another archive. Unpack it first.")


def _format(content: bytes) -> str | None:
    """Return the format, or None for a zip file that is not a workbook."""
    if not content.startswith(_ZIP):
        return _plain_format(content)
    with opened_zip(content) as archive:
        return _workbook_format(archive)


@contextmanager
def opened_zip(content: bytes) -> Iterator[zipfile.ZipFile]:
    """Yield an archive, and turn any damage that is met in it into a DataError."""
    damaged = "The file is not a whole xlsx workbook or zip archive"
    with _naming_damage(damaged), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if any(each.flag_bits & 1 for each in archive.infolist()):
            raise DataError("The zip archive has a password. Unpack it first.")
        yield archive


@contextmanager
def _naming_damage(what: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (
        *(EOFError, OSError, LookupError, ValueError, SyntaxError, NotImplementedError),
        *(OverflowError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    ) as error:
        raise DataError(f"{what}: {error}") from None


def _plain_format(content: bytes) -> str:
    if content.startswith(_GZIP):
        raise DataError("The file is packed twice. Unpack it first.")
    if content.startswith(_OFFICE):
        if "EncryptedPackage".encode("utf-16-le") in content:
            raise DataError("The workbook has a password. Save it as xlsx without one.")
        return "xls"
    _refuse_other_formats(content[:512])
    return PARQUET if content.startswith(b"PAR1") else TEXT


def _refuse_other_formats(start: bytes) -> None:
    for signature, (name, remedy) in _REFUSED.items():
        if re.match(signature, start):
            raise DataError(f"The file is {name}, which cannot be read as a table. {remedy}")


def _workbook_format(archive: zipfile.ZipFile) -> str | None:
    names = {name.replace("\\", "/") for name in archive.namelist()}
    for name in names & _ZIPPED_DOCUMENTS.keys():
        raise DataError(f"The file is {_ZIPPED_DOCUMENTS[name]}. Save its table as xlsx or CSV.")
    parts = {"xl/workbook.xml": XLSX, "xl/workbook.bin": "xlsb", "content.xml": "ods"}
    kind = next((kind for part, kind in parts.items() if part in names), None)
    if kind and (size := sum(each.file_size for each in archive.infolist())) > limits.MAX_BYTES:
        raise DataError(
            f"The workbook unpacks to {size:,} bytes; the limit is {limits.MAX_BYTES:,}."
        )
    if kind == XLSX:
        # calamine holds these whole, and ends the process if it cannot.
        held = [e for e in archive.infolist() if re.search(_HELD_WHOLE, e.filename, re.IGNORECASE)]
        size = sum(each.file_size for each in held)
        what = f"The workbook's texts and styles unpack to {size:,} bytes, and reading them"
        limits.require_memory(10 * size, what, "Save the sheet as CSV.")
    return kind


def _data_member(archive: zipfile.ZipFile, wanted: str | None) -> zipfile.ZipInfo:
    files = {
        each.filename: each
        for each in archive.infolist()
        if not each.is_dir() and not re.search(r"(^|/)(__MACOSX|\.[^/])", each.filename)
    }
    named = [name for name in files if wanted in (name, PurePosixPath(name).name)]
    tables = [name for name in files if not re.search(r"(?i)readme|licen[cs]e|\.(md|pdf)$", name)]
    if len(chosen := named or tables or list(files)) == 1:
        return files[chosen[0]]
    if not files:
        raise DataError("The zip archive is empty.")
    names = suggest(wanted or "", files)
    raise DataError(f"The zip archive holds several files. Choose one with sheet=. {names}")


def _unpacked(source: IO[bytes] | gzip.GzipFile, packed: IO[bytes], size: int, name: str) -> bytes:
    """Unpack a stream, whose progress is the place that `packed` has reached out of `size`."""
    content, rows = io.BytesIO(), 0
    while piece := source.read(_PIECE):
        content.write(piece)
        end = ord("\n" if b"\n" in piece or b"\0" in piece else "\r")
        rows += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == end))
        is_too_much = _memory_for(content.tell(), rows) > limits.available_memory()
        is_enough = is_too_much or content.tell() >= _ENOUGH_TO_TELL
        scale = size / max(packed.tell(), 1) if is_enough else 1
        _require_modest(scale * content.tell(), scale * rows, f"Unpacked, {name}")
    return content.getvalue()


def _memory_for(size: float, rows: float) -> float:
    """Return the room for the bytes, their text, Arrow's copy, and the place of each cell."""
    return 3 * size + 20 * rows


def _require_modest(size: float, rows: float, name: str) -> None:
    if size > limits.MAX_BYTES:
        raise DataError(f"{name} holds more than {limits.MAX_BYTES:,} bytes, the limit.")
    if rows > limits.MAX_ROWS:
        raise DataError(f"{name} has more than {limits.MAX_ROWS:,} rows, the limit.")
    limits.require_memory(
        _memory_for(size, rows),
        f"{name} holds about {size / 1e9:,.1f} GB, and reading it",
        f"Split it, or save it as Parquet. On any machine, the limits are "
        f"{limits.MAX_BYTES / 2**30:g} GiB and {limits.MAX_ROWS:,} rows.",
    )
