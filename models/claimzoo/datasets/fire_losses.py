"""Danish and Norwegian fire losses, the standard cases of a heavy tail above a threshold."""

from typing import Any

import pandas as pd

from claimzoo.datasets.downloads import Source, fetch

DANISH = Source(
    "danishuni.rda",
    "https://raw.githubusercontent.com/dutangc/CASdatasets/"
    "dbac69aca3dc8dc872a744e20b94c60c06cbd440/data/",
    "cb66278bbba5236fb4ebcaef4299b10e5133963288463d396b60aa27ff2bdb4b",
)
NORFIRE = Source(
    "norfire.rda",
    DANISH.folder_url,
    "707ae42ca290b2c2635d4e786e4ddfd215aa71f8887b597ffb10005e3b8e0afc",
)


def danish() -> pd.DataFrame:
    """Return the Danish fire losses of 1980-90 (McNeil, in Dutang and Charpentier's CASdatasets).

    The file is read from the folder ``CLAIMZOO_DATA`` if it is there, and downloaded once if not.

    Returns
    -------
    DataFrame
        2,167 rows of ``Date`` and ``Loss``, in millions of kroner. Only losses of 1 and more
        were recorded, so fit them with ``truncated_below=1``.
    """
    import rdata

    dates = {"Date": lambda days, attributes: pd.to_datetime(days, unit="D")}
    classes: dict[Any, Any] = {**rdata.conversion.DEFAULT_CLASS_MAP, **dates}
    table = rdata.read_rda(fetch(DANISH), constructor_dict=classes, default_encoding="ascii")
    return table["danishuni"].rename(columns=str).reset_index(drop=True)


def norfire() -> pd.DataFrame:
    """Return the Norwegian fire losses of 1972-92 (Beirlant and others, in CASdatasets).

    The file is found as that of `danish` is.

    Returns
    -------
    DataFrame
        9,181 rows of ``Year`` and ``Loss``, in thousands of kroner of the day, and ``Loss2012`` at
        the prices of 2012. Only losses of 500 and more were recorded, in every year alike, so fit
        them with ``truncated_below=500``.
    """
    import rdata

    table = rdata.read_rda(fetch(NORFIRE), default_encoding="ascii")["norfire"].rename(columns=str)
    return table.astype({"Year": "int64", "Loss": "float64"}).reset_index(drop=True)
