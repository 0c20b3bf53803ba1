"""Fill a tariff's calculator in as its user would, and have LibreOffice work it out."""

import re
import shutil
import subprocess

import openpyxl
import pandas as pd
import pytest


def recalculated(path, rows, change=None):
    """Return the calculator's premium for each row, from a copy of its two sheets for each."""
    if not (office := shutil.which("soffice")):
        pytest.skip("needs LibreOffice (soffice) to recalculate the workbook")
    book = openpyxl.load_workbook(path)
    if change:
        change(book)
    for at, row in enumerate(rows.to_dict("records")):
        for name, cell in _copy_calculator(book, at)["A7:B99"]:
            if name.value and isinstance(row[name.value], str | bool | pd.Interval):
                cell.value, cell.data_type = str(row[name.value]), "s"
            elif name.value:
                cell.value = None if pd.isna(row[name.value]) else row[name.value]
    book.save(filled := path.with_suffix(".filled.xlsx"))
    profile, done = (
        f"-env:UserInstallation={(path.parent / 'profile').as_uri()}",
        path.parent / "out",
    )
    command = [office, profile, "--headless", "--convert-to", "xlsx", "--outdir", done, filled]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    book = openpyxl.load_workbook(done / filled.name, data_only=True)
    return [book[f"Calculator{at}"]["B4"].value for at in range(len(rows))]


def _copy_calculator(book, number):
    for name in ("Workings", "Calculator"):
        sheet = book.copy_worksheet(book[name])
        sheet.title = f"{name}{number}"
        for cell in (each for row in sheet.iter_rows() for each in row if each.data_type == "f"):
            cell.value = re.sub("'(Workings|Calculator)'", rf"'\g<1>{number}'", cell.value)
    return sheet
