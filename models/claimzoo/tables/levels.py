"""Number the labels of policies and groups, so that later tables get the same numbers."""

import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns


def learn_levels(values: pd.Series) -> pd.Index:
    """Return the distinct labels, sorted so that the order of the rows changes nothing."""
    refuse_blank_labels(values)
    distinct = pd.factorize(_of_one_type(values), sort=True)[1]
    return pd.Index(distinct.to_numpy(), name=values.name)


def level_codes(values: pd.Series, known: pd.Index) -> Array:
    """Return each label's position among the known ones. New labels are numbered after them."""
    refuse_blank_labels(values)
    codes, distinct = pd.factorize(_of_one_type(values), sort=True)
    labels = pd.Index(distinct.to_numpy())
    places = known.get_indexer(labels)
    is_new = places < 0
    # "17" where the fit has 17 would otherwise be priced without its own experience.
    if is_new.any() and labels.inferred_type != known.inferred_type:
        columns.refuse_rows(
            values,
            (is_new & _spelt(labels).isin(_spelt(known)))[codes],
            "has a known label in another type",
            f"The known labels are of type {known.dtype}; convert the column to that.",
        )
    places[is_new] = range(len(known), len(known) + is_new.sum())
    return places[codes]


def _of_one_type(values: pd.Series) -> pd.Series:
    """Return a mixture such as 17 and "A17" as text, which is how a saved fit keeps it."""
    return (
        values.map(str)
        if pd.api.types.infer_dtype(values) in ("mixed", "mixed-integer")
        else values
    )


def _spelt(labels: pd.Index) -> pd.Index:
    return labels.astype(str).str.removesuffix(".0")


def refuse_blank_labels(values: pd.Series) -> None:
    """Raise if any row has no label."""
    columns.refuse_rows(values, values.isna(), "is blank", "Give every row a label.")
