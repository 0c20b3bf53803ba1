"""The Danish fire losses, the standard case of a heavy tail above a reporting threshold."""

from typing import Any

import pandas as pd

from claimzoo.datasets.downloads import Source, fetch

DANISH = Source(
    "danishuni.rda",
    "https://raw.githubusercontent.com/dutangc/CASdatasets/"
    "dbac69aca3dc8dc872a744e20b94c60c06cbd440/data/",
    "cb66278bbba5236fb4ebcaef4299b10e5133963288463d396b60aa27ff2bdb4b",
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
