"""Look through a worksheet's XML for what calamine does not tell, or would not survive.

calamine gives a blank for an error and for a formula that was never calculated, and knows nothing
of hidden rows or number formats. It also allocates the whole rectangle around a sheet's cells, and
aborts the process if that is too large, so a sheet with far-flung cells is first drawn together.
"""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

import numpy as np

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import limits
from claimzoo.tables.reading.grid import Area, address, column_number, require_size

_PIECE = 2**24
_BYTES_PER_CELL, _SHORT_TEXTS = 150, 2**29
# A rectangle of more cells than this must be mostly in use.
_ROOMY = 2_000_000
_PLACE = rb' r="([A-Z]{1,3})(\d{1,9})"'
_TAG = re.compile(rb"<(row|c)((?:\s[^>]*?)?)(/?)>")

type Cell = tuple[int, int]


@dataclass
class Findings:
    """What a sheet's XML shows. Cells are a row and a column, counted from 1.

    Attributes
    ----------
    errors : dict
        The text of each error cell.
    uncalculated : list
    padded : dict
        The digits of each cell with a format such as 00000.
    package : bytes or None
        The workbook for calamine to read in place of the user's, if the sheet was drawn together.
    rows, places : ndarray or None
        Then, the true number of each of its rows and columns.
    """

    errors: dict[Cell, str] = field(default_factory=dict)
    uncalculated: list[Cell] = field(default_factory=list)
    padded: dict[Cell, int] = field(default_factory=dict)
    merged: list[Area] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)
    hidden_places: list[int] = field(default_factory=list)
    package: bytes | None = None
    rows: Array | None = None
    places: Array | None = None


def scan(archive: zipfile.ZipFile, sheet: str) -> Findings:
    """Return what there is to know of a sheet, or raise if it is beyond the limits."""
    parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    book = archive.read(parts["xl/workbook.xml"])
    part = parts[_sheet_path(book, archive.read(parts["xl/_rels/workbook.xml.rels"]), sheet)]
    xml, found = _in_usual_form(_read_sheet(archive, part, sheet)), Findings()
    _find_faults(xml, found, is_stale=bool(re.search(rb'fullCalcOnLoad="(1|true)"', book)))
    _find_layout(xml, found)
    if "xl/sharedstrings.xml" in parts:
        _require_room_for_texts(xml, archive.read(parts["xl/sharedstrings.xml"]), sheet)
    if "xl/styles.xml" in parts:
        for style, digits in _padding_styles(archive.read(parts["xl/styles.xml"])).items():
            cells = re.findall(rb'<c%b[^>]*? s="%d"[^>/]*>' % (_PLACE, style), xml)
            found.padded |= {_cell(*each): digits for each in cells}
    if not _is_tight(xml, sheet):
        xml, found.rows, found.places = _drawn_together(xml, sheet)
        found.package = _with_part(archive, part, xml)
    return found


def _sheet_path(book: bytes, links: bytes, sheet: str) -> str:
    sheets = ElementTree.fromstring(book).iterfind(".//{*}sheet")
    attributes = {each.get("name"): each.attrib for each in sheets}[sheet]
    link = {key.rpartition("}")[2]: value for key, value in attributes.items()}["id"]
    targets = {each.get("Id"): each.get("Target", "") for each in ElementTree.fromstring(links)}
    return posixpath.normpath(posixpath.join("/xl", targets[link])).lstrip("/").lower()


def _read_sheet(archive: zipfile.ZipFile, part: str, sheet: str) -> bytes:
    xml, rows, cells, prefix = io.BytesIO(), 0, 0, None
    size = archive.getinfo(part).file_size
    with archive.open(part) as file:
        while piece := file.read(_PIECE):
            xml.write(piece)
            prefix = _prefix(piece) if prefix is None else prefix
            rows += piece.count(b"<%brow" % prefix)
            cells += piece.count(b"<%bc" % prefix)
            # One more, for <rowBreaks>.
            if rows > limits.SHEET_ROWS + 1:
                raise DataError(
                    f"Sheet {sheet!r} has more than {limits.SHEET_ROWS:,} rows, the limit of a "
                    "worksheet. Save the table as CSV or Parquet."
                )
            # Not at once, so that too many rows are named as the cause where they are.
            if xml.tell() >= min(size, 16 * _PIECE):
                what = f"Sheet {sheet!r} unpacks to {size:,} bytes, and reading them"
                needed = max(5 * size, _BYTES_PER_CELL * cells * size / xml.tell())
                limits.require_memory(needed, what, "Save it as CSV.")
    return xml.getvalue()


def _require_room_for_texts(xml: bytes, texts: bytes, sheet: str) -> None:
    """Raise if the cells cannot each have a copy of their text, which the file holds once."""
    lengths = list(map(len, texts.split(b"</%bsi>" % _prefix(texts, b"sst"))))
    if max(lengths) * xml.count(b' t="s"') > _SHORT_TEXTS:
        used = map(int, re.findall(rb' t="s"[^>]*>\s*<v>(\d{1,9})<', xml))
        size = sum(lengths[at] for at in used if at < len(lengths))
        what = f"Sheet {sheet!r} holds {size:,} bytes of text, and reading them"
        limits.require_memory(3 * size, what, "Remove its long texts.")


def _prefix(xml: bytes, tag: bytes = b"sheetData") -> bytes:
    found = re.search(rb"<(\w+:)?" + tag, xml)
    return (found and found[1]) or b""


def _in_usual_form(xml: bytes) -> bytes:
    """Return the XML as Excel writes it: with no prefix, and each tag opening with its place."""
    if prefix := _prefix(xml):
        xml = xml.replace(b"<" + prefix, b"<").replace(b"</" + prefix, b"</")
    if not re.search(rb'<(?:c(?! r="[A-Z])|row(?! r="))[\s>/]', xml):
        return xml
    row = column = 0

    def placed(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        rest = tag[2].replace(b"'", b'"')
        stated = re.search(rb'\sr\s*=\s*"([A-Za-z]{0,3})(\d{1,9})"', rest)
        rest = rest.replace(stated[0], b"") if stated else rest
        if tag[1] == b"row":
            row, column = int(stated[2]) if stated else row + 1, 0
            return b'<row r="%d"%b%b>' % (row, rest, tag[3])
        own, column = _cell(stated[1].upper(), stated[2]) if stated else (row, column + 1)
        if not 0 < column <= limits.SHEET_COLUMNS:
            raise DataError(f"A row has more than {limits.SHEET_COLUMNS:,} cells, the limit.")
        return b'<c r="%b"%b%b>' % (address(own, column).encode(), rest, tag[3])

    return _TAG.sub(placed, xml)


def _cell(letters: bytes, row: bytes) -> Cell:
    return int(row), column_number(letters.decode())


def _cell_before(xml: bytes, at: int) -> list[Cell]:
    found = re.compile(_PLACE).match(xml, xml.rfind(b'<c r="', 0, at) + 2)
    return [_cell(found[1], found[2])] if found else []


def _find_faults(xml: bytes, found: Findings, is_stale: bool) -> None:
    for error in re.finditer(rb' t="e"[^>/]*>(?:\s*<f[^<]*(?:</f>)?)?\s*(?:<v>([^<]*))?', xml):
        text = (error[1] or b"an error").decode(errors="replace")
        found.errors |= dict.fromkeys(_cell_before(xml, error.start()), text)
    formula = rb"<f(?:\s[^>]*/>|/>|(?:\s[^>]*)?>[^<]*</f>)\s*"
    if xml.find(b"<f", max(xml.find(b"<sheetData"), 0)) < 0:
        return
    # XlsxWriter puts 0 for every result, and asks Excel to calculate them all when it opens.
    is_stale = is_stale and not re.search(formula + rb"<v>(?!0?<)", xml)
    result = rb"(?:<v\s*/>|<v></v>|</c>%b)" % (b"|<v>0</v>" * is_stale)
    for empty in re.finditer(formula + result, xml):
        opening = xml[xml.rfind(b"<c ", 0, empty.start()) : empty.start()]
        # A formula whose result is "" has been calculated.
        if b't="str"' not in opening or empty[0].endswith(b"</c>"):
            found.uncalculated += _cell_before(xml, empty.start())


def _find_layout(xml: bytes, found: Findings) -> None:
    end = max(xml.rfind(b"</sheetData>"), 0)
    for each in re.findall(rb'<mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml[end:]):
        found.merged.append(Area.parse(each.decode()))
    for hidden in re.finditer(rb' hidden="(?:1|true)"', xml):
        tag = xml[xml.rfind(b"<", 0, hidden.start()) : xml.find(b">", hidden.end())]
        numbers = {key: int(n) for key, n in re.findall(rb' (r|min|max)="(\d{1,9})"', tag)}
        if tag.startswith(b"<row "):
            found.hidden_rows.append(numbers[b"r"])
        elif tag.startswith(b"<col "):
            last = min(numbers[b"max"], limits.SHEET_COLUMNS)
            found.hidden_places += range(numbers[b"min"], last + 1)


def _padding_styles(styles: bytes) -> dict[int, int]:
    """Return the digits of each style whose format, such as 00000, shows leading zeros."""
    if b'"00' not in styles:
        return {}
    tree = ElementTree.fromstring(styles)
    codes = {e.get("numFmtId"): e.get("formatCode", "") for e in tree.iterfind(".//{*}numFmt")}
    used = [codes.get(each.get("numFmtId"), "") for each in tree.iterfind("{*}cellXfs/{*}xf")]
    return {style: len(code) for style, code in enumerate(used) if re.fullmatch("0{2,}", code)}


def _is_tight(xml: bytes, sheet: str) -> bool:
    """Return whether the cells that hold something fill enough of the rectangle around them."""
    letters = re.findall(rb'<c r="([A-Z]+)[^>/]*>', xml)
    width = max((column_number(each.decode()) for each in set(letters)), default=0)
    digits = 1
    while digits < 10 and (width * 10**digits <= max(_ROOMY, 20 * len(letters))):
        digits += 1
    # The row numbers with fewer digits than that are all near enough.
    far = re.findall(rb'<c r="[A-Z]+(\d{%d,})"[^>/]*>' % digits, xml)
    height = max(map(int, far), default=0)
    if width > limits.MAX_COLUMNS or width * height > max(_ROOMY, 20 * len(letters)):
        return False
    require_size(max(height, len(letters) / max(width, 1)), width, f"Sheet {sheet!r}")
    return True


def _drawn_together(xml: bytes, sheet: str) -> tuple[bytes, Array, Array]:
    """Return the XML without its empty rows and columns, and the numbers of those that remain."""
    xml = re.sub(rb"<c [^>]*/>|<dimension[^>]*/>", b"", xml)
    cells = re.findall(b"<c" + _PLACE, xml)
    rows = sorted({int(row) for _, row in cells})
    letters = sorted({each for each, _ in cells}, key=lambda each: (len(each), each))
    if xml.count(b'<c r="') > len(cells):
        raise DataError(f"Sheet {sheet!r} has a cell beyond the end of a worksheet.")
    require_size(len(rows), len(letters), f"Sheet {sheet!r}")
    new_row = {row: b"%d" % at for at, row in enumerate(rows, 1)}
    new_letters = {each: address(1, at)[:-1].encode() for at, each in enumerate(letters, 1)}
    moved = re.sub(
        b"<c" + _PLACE, lambda c: b'<c r="%b%b"' % (new_letters[c[1]], new_row[int(c[2])]), xml
    )
    places = [column_number(each.decode()) for each in letters]
    return moved, np.array(rows, dtype=np.int64), np.array(places, dtype=np.int64)


def _with_part(archive: zipfile.ZipFile, part: str, content: bytes) -> bytes:
    package = io.BytesIO()
    with zipfile.ZipFile(package, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            if name == part or not re.search(r"worksheets/[^/]*$|media/", name):
                copy.writestr(name, content if name == part else archive.read(name))
    return package.getvalue()
