"""Schedule P: 1988-97 from the CAS's files, and 1998-2007 from the copy that chainladder ships."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from claimzoo.datasets.downloads import Source, fetch
from claimzoo.errors import require_choice

_NAMES = {
    "LOB": "line",
    "GRCODE": "insurer",
    "GRNAME": "name",
    "AccidentYear": "year",
    "IncurredLosses": "losses",
    "EarnedPremNet": "premium",
}
_YEARS, _LEAST_PREMIUM = 10, 1_000
_FOLDER = (
    "https://raw.githubusercontent.com/problemofpoints/reservetestr/"
    "fbe38e1988134d82a15750de4ab97d2a60510881/data-raw/"
)
_CHECKSUMS = {
    "comauto": "3a9fa9d6cae8a40b9850b76bfa06bd8be66f855bffe1242d0b02b27130c52375",
    "othliab": "0a0773babb5f8e001c2ed985c8887db45fcfbb9b4d56dfdbe7bd93e87d45314f",
    "ppauto": "91ba5dc6d81d93136dc904549c5eb56532031438c9f0ab07cac16a5826ea2250",
    "wkcomp": "46f0388622941ab22148e7c15c6b137745cfd1dd396ba0e8b7bc73affda7c806",
}
FIRST_DECADE = {line: Source(f"{line}_pos.csv", _FOLDER, sha) for line, sha in _CHECKSUMS.items()}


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
    table = _second_decade().query("DevelopmentLag == 10")[list(_NAMES)].rename(columns=_NAMES)
    if complete:
        usable = (table["premium"] >= _LEAST_PREMIUM) & (table["losses"] >= 0)
        table = table[usable.groupby([table["line"], table["insurer"]]).transform("sum") == _YEARS]
    ratio = table["losses"] / table["premium"].where(table["premium"] > 0)
    table = table.assign(loss_ratio=ratio)
    return table.sort_values(["line", "insurer", "year"], ignore_index=True)


def schedule_p_squares(decade: str = "1988-97", *, complete: bool = True) -> pd.DataFrame:
    """Return US insurers' loss triangles with their outcomes, from the CAS Schedule P data.

    Parameters
    ----------
    decade : {"1988-97", "1998-2007"}, default "1988-97"
        The accident years. The first has four lines, from which Meyers (2019) chose his triangles.
        Its files are read from the folder ``CLAIMZOO_DATA`` if they are there, and downloaded once
        if not. The second has six lines, and comes with the chainladder package.
    complete : bool, default True
        Keep the squares that have all 100 cells, a premium of 1,000 or more in every year, and
        only positive amounts in the triangle.

    Returns
    -------
    DataFrame
        ``line``, ``insurer`` (its code), accident ``year``, ``lag``, cumulative ``paid``,
        ``reported`` (incurred less bulk reserves), and net earned ``premium``, in thousands of
        dollars. ``is_known`` marks the triangle, as it stood at the end of the last accident year.
    """
    require_choice("decade", decade, ("1988-97", "1998-2007"))
    if decade == "1988-97":
        files = {line: pd.read_csv(fetch(source)) for line, source in FIRST_DECADE.items()}
        # Each file's column names end in a code for its line.
        plain = {k: v.rename(columns=lambda name: name.partition("_")[0]) for k, v in files.items()}
        table = pd.concat(plain, names=["LOB"]).reset_index(level="LOB")
    else:
        table = _second_decade()
    names = {"DevelopmentLag": "lag", "CumPaidLoss": "paid", "IncurLoss": "losses"}
    table = table.rename(columns=_NAMES | names).reset_index(drop=True)
    table["reported"] = table["losses"] - table["BulkLoss"]
    table["is_known"] = table["year"] + table["lag"] <= table["year"].max() + 1
    if complete:
        is_positive = (table[["paid", "reported"]] > 0).all(axis=1) | ~table["is_known"]
        usable = (table["premium"] >= _LEAST_PREMIUM) & is_positive
        counts = usable.groupby([table["line"], table["insurer"]]).transform("sum")
        table = table[counts == _YEARS**2]
    keys = ["line", "insurer", "year", "lag"]
    return table[[*keys, "paid", "reported", "premium", "is_known"]].sort_values(
        keys, ignore_index=True
    )


def _second_decade() -> pd.DataFrame:
    # The file and not `load_sample`, which keys on names and so merges some insurers.
    package = find_spec("chainladder")
    folder = Path(package.origin).parent if package and package.origin else None
    if folder is None or not (path := folder / "utils" / "data" / "clrd2025.csv").is_file():
        raise ImportError("Schedule P comes with chainladder: pip install 'chainladder>=0.10.1'.")
    return pd.read_csv(path)
