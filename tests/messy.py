"""Workbooks as people make them, and a way to run the command line."""

import io
import re
import warnings
import zipfile

import openpyxl
from typer.testing import CliRunner

import claimzoo as cz
from claimzoo.cli import app


def run(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def workbook(rows, change=None, **more_sheets):
    """Return the bytes of a workbook with these rows, after `change` has had its first sheet."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if change:
        change(book.active)
    for title, others in more_sheets.items():
        sheet = book.create_sheet(title)
        for row in others:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, own in files.items():
            archive.writestr(name, own)
    return content.getvalue()


def rewritten(content, pattern, replacement, part="xl/worksheets/sheet1.xml"):
    """Return a workbook with its XML changed, as another program would have written it."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts[part], changes = re.subn(pattern, replacement, parts[part])
    assert changes
    return zipped(**parts)


def report(path, table, title, summed=(), merged=None):
    """Save a table as a colleague would send it.

    It has a title, a margin, a hidden row, a note at its side and another below, a total of the
    columns `summed`, one label for each run of the column `merged`, and a sheet of remarks.
    """
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    total = [
        "Total",
        *(table[name].sum() if name in summed else None for name in table.columns[1:]),
    ]
    rows = [[None, *row] for row in [list(table), *cells, *[total] * bool(summed)]]

    def change(sheet):
        sheet.cell(6, table.shape[1] + 4, "checked with finance")
        sheet.row_dimensions[7].hidden = True
        if merged:
            column = table.columns.get_loc(merged) + 2
            for run in table.groupby(merged, sort=False).indices.values():
                area = {"start_row": int(run[0]) + 5, "end_row": int(run[-1]) + 5}
                sheet.merge_cells(start_column=column, end_column=column, **area)

    rows = [
        [title],
        ["Prepared for the pricing committee"],
        [],
        *rows,
        [],
        [None, "Source: our books"],
    ]
    path.write_bytes(workbook(rows, change, Remarks=[["Ask Anna about the old system"]]))
    return path


def read(folder, content, **options):
    """Return the table of a file with this content, and its warnings as one text."""
    path = folder / "table"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", cz.DataWarning)
        table = cz.read_table(path, **options)
    return table, "\n".join(str(each.message) for each in given)


def merging(*areas):
    return lambda sheet: [sheet.merge_cells(each) for each in areas]
