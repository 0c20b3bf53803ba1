"""Fill a tariff's calculator in as its user would, and have LibreOffice work it out."""

import shutil
import subprocess

import openpyxl
import pandas as pd
import pytest


def recalculated(path, rows, change=None):
    """Return the calculator's premium for each row, from a copy of the workbook for each."""
    if not (office := shutil.which("soffice")):
        pytest.skip("needs LibreOffice (soffice) to recalculate the workbook")
    folder, book = path.with_suffix(""), openpyxl.load_workbook(path)
    folder.mkdir()
    if change:
        change(book)
    inputs = {name.value: cell for name, cell in book["Calculator"]["A7:B99"] if name.value}
    for at, row in enumerate(rows.to_dict("records")):
        for name, cell in inputs.items():
            if isinstance(row[name], str | bool | pd.Interval):
                cell.value, cell.data_type = str(row[name]), "s"
            else:
                cell.value = None if pd.isna(row[name]) else row[name]
        book.save(folder / f"{at}.xlsx")
    profile = f"-env:UserInstallation={(path.parent / 'profile').as_uri()}"
    command = [office, profile, "--headless", "--convert-to", "xlsx", "--outdir", folder / "done"]
    subprocess.run([*command, *folder.glob("*.xlsx")], check=True, capture_output=True, timeout=300)
    done = (folder / "done" / f"{at}.xlsx" for at in range(len(rows)))
    return [openpyxl.load_workbook(each, data_only=True)["Calculator"]["B4"].value for each in done]
