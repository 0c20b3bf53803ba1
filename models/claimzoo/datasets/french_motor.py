"""The French motor liability portfolio of CASdatasets (Dutang and Charpentier), 2017 edition."""

import contextlib
import warnings

import pandas as pd

from claimzoo.datasets.downloads import Source, cache_folder, fetch
from claimzoo.files import write_atomically

_FOLDER = (
    "https://raw.githubusercontent.com/dutangc/CASdatasets/"
    "9aa07b9d7f07c6d877674decc95503bf1f0fd8c5/pkg/data/"
)
POLICIES = Source(
    "freMTPL2freq.rda", _FOLDER, "c25f669e9ba6b639899fccace84a9e81e923bce0ddcc3d5ef79728bf889a6802"
)
CLAIMS = Source(
    "freMTPL2sev.rda", _FOLDER, "b83844e069893e3e9e96e4617a50da4537d674bd03b2a53d77696ce859e49401"
)
_WHOLE = ("IDpol", "ClaimNb", "VehPower", "VehAge", "DrivAge", "BonusMalus", "Density")


def fremtpl2() -> pd.DataFrame:
    """Return the policies of freMTPL2.

    The file is read from the folder ``CLAIMZOO_DATA`` if it is there, and downloaded once if not.
    The first call converts it, which takes about half a minute.

    Returns
    -------
    DataFrame
        678,013 rows by ``IDpol``, with ``ClaimNb``, ``Exposure`` and rating variables.
    """
    return _converted(POLICIES)


def fremtpl2_claims() -> pd.DataFrame:
    """Return the single claims of `fremtpl2`; `claimzoo.join_claims` adds them to it.

    Returns
    -------
    DataFrame
        26,639 rows of ``IDpol`` and ``ClaimAmount``.
    """
    return _converted(CLAIMS)


def _converted(source: Source) -> pd.DataFrame:
    kept = cache_folder() / f"{source.name}.{source.sha256[:12]}.parquet"
    with contextlib.suppress(OSError, ValueError):  # absent or damaged: convert again
        return pd.read_parquet(kept)
    import rdata

    with warnings.catch_warnings():
        # The counts are an R "table", which has no Python class and arrives as plain numbers.
        warnings.filterwarnings("ignore", 'Missing constructor for R class "table"')
        (table,) = rdata.read_rda(fetch(source), default_encoding="ascii").values()
    table = table.rename(columns=str).reset_index(drop=True)
    table = pd.DataFrame({name: _plain(values) for name, values in table.items()})
    with contextlib.suppress(OSError):  # a read-only cache only costs time
        kept.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(kept, table.to_parquet())
    return table


def _plain(values: pd.Series) -> pd.Series:
    if values.name in _WHOLE:
        return values.astype(float).astype("int64")
    is_number = values.dtype.kind == "f"
    return values.astype(float) if is_number else values.astype(str).astype("category")
