"""Loaders for real claims. data/README.md credits each source."""

from importlib.resources import files

import pandas as pd

from claimzoo.datasets.downloads import Source, fetch

_FOLDER = (
    "https://raw.githubusercontent.com/OpenActTexts/LDAVer2/"
    "9bd887a6dacea28e7787bfcb808ec178f038a182/Data/"
)
LGPIF = Source(
    "PropertyFundInsample.csv",
    _FOLDER,
    "436cc782e87b401e34d00c4d5e7cf801c683f7063c5018fc2d067c104e0b1c96",
)
LGPIF_CLAIMS = Source(
    "CLAIMLEVEL.csv", _FOLDER, "e338a1bd130cb07ffdb2e6a82af8b5eef393cfc703e9a2cf90758c12c5246c95"
)


def istanbul() -> pd.DataFrame:
    """Return Istanbul's monthly motor claims of 2007-09 (Oflaz, 2016, Table 4.4). No download.

    Returns
    -------
    DataFrame
        36 rows of ``month``, ``claim_count`` and ``claim_amount``, the total in Turkish lira.
    """
    with files("claimzoo.datasets").joinpath("istanbul.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file)
    return table.assign(month=pd.PeriodIndex(table["month"], freq="M"))


def lgpif() -> pd.DataFrame:
    """Return the Wisconsin Local Government Property Insurance Fund (Frees et al., 2016).

    The file is read from the folder ``CLAIMZOO_DATA`` if it is there, and downloaded once if not.

    Returns
    -------
    DataFrame
        5,639 rows by ``PolicyNum`` and ``Year`` (2006-10), with the count ``Freq``, the total
        ``y``, the average ``yAvg`` and rating variables. The six ``Type`` columns sum to one.
    """
    return pd.read_csv(fetch(LGPIF))


def lgpif_claims() -> pd.DataFrame:
    """Return the single claims behind `lgpif`, found in the same way.

    Returns
    -------
    DataFrame
        6,258 rows, with the amount in ``Claim``.
    """
    return pd.read_csv(fetch(LGPIF_CLAIMS))
