"""A script that reads an xls, xlsb or ods workbook, so that the user's process survives it.

calamine aborts on some damaged files and on far-flung cells, and these formats are not scanned
first as xlsx is. Standard input is the workbook. Standard output is a pickle: of a message, or
of each sheet's name, visibility, first cell, rows and merged areas.
"""

import io
import pickle
import sys
from contextlib import suppress
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum


def _sheets(content: bytes, most_cells: int) -> Any:
    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(content)), []
    for each in book.sheets_metadata:
        if each.typ == SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(each.name)
            if sheet.height * sheet.width > most_cells:
                return f"sheet {each.name!r} spans {sheet.height:,} rows by {sheet.width:,} columns"
            cells = sheet.start, sheet.to_python(), sheet.merged_cell_ranges
            sheets.append((each.name, each.visible == SheetVisibleEnum.Visible, *cells))
    return sheets


if __name__ == "__main__":
    memory = int(sys.argv[1])
    with suppress(ImportError, ValueError, OSError):  # not every system can cap it
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    try:
        result = _sheets(sys.stdin.buffer.read(), memory // 100)
    except CalamineError as error:
        result = str(error)
    pickle.dump(result, sys.stdout.buffer)
