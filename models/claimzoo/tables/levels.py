"""Number the labels of policies and groups, so that later tables get the same numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from claimzoo.errors import DataWarning, warn
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.canonical import TEXT, canonical

OVERALL = "overall"
_PAIRS_NAMED = 3


def learn_levels(values: pd.Series) -> pd.Index:
    """Return the distinct labels, sorted so that the order of the rows changes nothing."""
    return _distinct(values)[1].rename(values.name)


def level_codes(values: pd.Series, known: pd.Index) -> Array:
    """Return each label's position among the known ones. New labels are numbered after them."""
    codes, labels = _distinct(values)
    places = positions_in(known, labels)
    is_new = places < 0
    # "17" where the fit has 17 would otherwise be priced without its own experience.
    if is_new.any() and labels.inferred_type != known.inferred_type:
        mistyped = (is_new & _spelt(labels).isin(_spelt(known)))[codes]
        remedy = f"The known labels are of type {known.dtype}; convert the column to that."
        columns.refuse_rows(values, mistyped, "has a known label in another type", remedy)
    warn_of_near_matches(values.name, labels[is_new], known)
    places[is_new] = range(len(known), len(known) + is_new.sum())
    return places[codes]


def level_codes_with_blank(values: pd.Series, known: pd.Index) -> Array:
    """Return `level_codes` with a code for a blank, between those of known and of new labels."""
    codes, is_stated = np.full(len(values), len(known)), values.notna().to_numpy()
    if is_stated.any():
        stated = level_codes(values if is_stated.all() else values[is_stated], known)
        codes[is_stated] = stated + (stated >= len(known))
    return codes


def labels_of(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """Return each row's segment as text, in which 7, 7.0 and "7" are the same."""
    joined = np.full(len(frame), "" if names else OVERALL, dtype=object)
    for position, name in enumerate(names):
        values = columns.column(frame, name)
        columns.refuse_rows(values, values.isna(), "is blank", "Fill it in, or remove the row.")
        codes, distinct = pd.factorize(values)
        whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct)
        text = np.array([str(each).replace(" / ", "/") for each in whole], dtype=object)
        joined = joined + " / " * (position > 0) + text[codes]
    return joined


def positions_in(known: pd.Index, labels: pd.Index) -> Array:
    """Return where each label is among the known ones, or -1. True is 1, and 2.0 is 2."""
    kinds = {known.dtype.kind, labels.dtype.kind}
    if "b" in kinds and kinds <= set("biuf"):
        known, labels = known.astype(float), labels.astype(float)
    # Of labels such as 17 and "A17", which are all kept as text, a later table may hold only 17.
    if labels.dtype.kind in "iu" and _is_text(known) and not known.str.isdigit().all():
        labels = labels.astype(str)
    return known.get_indexer(labels)


def warn_of_near_matches(column: object, new: pd.Index, known: pd.Index) -> None:
    """Warn of new labels that are known ones but for case, spaces or leading zeros."""
    if len(new) == 0 or not (_is_text(new) or _is_text(known)):
        return
    nearest = pd.Series(known, _folded(known, zeros=True))
    nearest = nearest[~nearest.index.duplicated()]
    place = nearest.index.get_indexer(_folded(new, zeros=True))
    if (place >= 0).any():
        pairs = _pairs(new[place >= 0].tolist(), nearest.iloc[place[place >= 0]].tolist(), "for")
        warn(
            f"Column {column!r} has new labels that nearly match known ones: {pairs}. They are "
            "taken as new, and get none of that experience. If they are the same, respell them.",
            DataWarning,
        )


def near_duplicates(table: pd.DataFrame) -> list[str]:
    """Return a message for each column with labels that differ only in case or spaces."""
    messages = []
    for name, values in table.items():
        if not _is_text(getattr(values.dtype, "categories", values)):
            continue
        labels = pd.Series(np.asarray(values.dropna().unique()), dtype=TEXT).sort_values()
        first = labels.groupby(_folded(pd.Index(labels), zeros=False)).transform("first")
        if (differs := labels != first).any():
            pairs = _pairs(first[differs].tolist(), labels[differs].tolist(), "and")
            messages.append(
                f"Column {name!r} has labels that differ only in case or spaces: {pairs}. They "
                "are taken as different. If they are the same, respell them."
            )
    return messages


def refuse_blank_labels(values: pd.Series) -> None:
    """Raise if any row has no label."""
    columns.refuse_rows(values, values.isna(), "is blank", "Give every row a label.")


def _distinct(values: pd.Series) -> tuple[Array, pd.Index]:
    refuse_blank_labels(values)
    codes, distinct = pd.factorize(canonical(values), sort=True)
    return codes, pd.Index(distinct.to_numpy())


def _is_text(labels: pd.Index | pd.Series) -> bool:
    return labels.dtype.kind == "O" and pd.api.types.infer_dtype(labels) == "string"


def _spelt(labels: pd.Index) -> pd.Index:
    return labels.astype(str).str.removesuffix(".0")


def _folded(labels: pd.Index, zeros: bool) -> pd.Index:
    text = (labels if _is_text(labels) else _spelt(labels)).astype(TEXT)
    folded = text.str.normalize("NFKC").str.lower().str.replace("[\\s\u200b\ufeff]", "", regex=True)
    return folded.str.replace(r"^0+(\d)|\.0$", r"\1", regex=True) if zeros else folded


def _pairs(left: list[object], right: list[object], joint: str) -> str:
    named = [f"{a!r} {joint} {b!r}" for a, b in zip(left[:_PAIRS_NAMED], right, strict=False)]
    more = len(left) - len(named)
    return "; ".join(named) + f"; {more:,} more" * (more > 0)
