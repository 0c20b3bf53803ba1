"""Schedule P, from the copy that the chainladder package ships."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

_NAMES = {
    "LOB": "line",
    "GRCODE": "insurer",
    "GRNAME": "name",
    "AccidentYear": "year",
    "IncurredLosses": "losses",
    "EarnedPremNet": "premium",
}
_YEARS, _LEAST_PREMIUM = 10, 1_000


def schedule_p(*, complete: bool = True) -> pd.DataFrame:
    """Return US insurers' developed loss ratios for 1998-2007, from the CAS Schedule P data.

    It needs the chainladder package, and no download.

    Parameters
    ----------
    complete : bool, default True
        Keep the 228 insurer-lines that have all ten years, each with a premium of 1,000 or more
        and no negative loss. A few ratios of 2001 are absurd, up to 94, and are left in.

    Returns
    -------
    DataFrame
        ``line``, ``insurer`` (its code), ``name``, accident ``year``, incurred ``losses`` at
        lag 10, net earned ``premium``, and ``loss_ratio``, blank without a positive premium.
    """
    # The file and not `load_sample`, which keys on names and so merges some insurers.
    package = find_spec("chainladder")
    folder = Path(package.origin).parent if package and package.origin else None
    if folder is None or not (path := folder / "utils" / "data" / "clrd2025.csv").is_file():
        raise ImportError("Schedule P comes with chainladder: pip install 'chainladder>=0.10.1'.")
    table = pd.read_csv(path).query("DevelopmentLag == 10")[list(_NAMES)].rename(columns=_NAMES)
    if complete:
        usable = (table["premium"] >= _LEAST_PREMIUM) & (table["losses"] >= 0)
        table = table[usable.groupby([table["line"], table["insurer"]]).transform("sum") == _YEARS]
    ratio = table["losses"] / table["premium"].where(table["premium"] > 0)
    table = table.assign(loss_ratio=ratio)
    return table.sort_values(["line", "insurer", "year"], ignore_index=True)
