"""Number the labels of policies and groups, so that later tables get the same numbers."""

import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns


def learn_levels(values: pd.Series) -> pd.Index:
    """Return the distinct labels, sorted so that the order of the rows changes nothing."""
    _refuse_blanks(values)
    distinct = pd.factorize(values, sort=True)[1]
    return pd.Index(distinct.to_numpy(), name=values.name)


def level_codes(values: pd.Series, known: pd.Index) -> Array:
    """Return each label's position among the known ones. New labels are numbered after them."""
    _refuse_blanks(values)
    codes, distinct = pd.factorize(values, sort=True)
    labels = pd.Index(distinct.to_numpy())
    places = known.get_indexer(labels)
    is_new = places < 0
    # "17" where the fit has 17 would otherwise be priced without its own experience.
    if is_new.any() and labels.inferred_type != known.inferred_type:
        columns.refuse_rows(
            values,
            (is_new & labels.astype(str).isin(known.astype(str)))[codes],
            "has a known label in another type",
            f"The fit holds these labels as {known.dtype}; convert the column to that.",
        )
    places[is_new] = range(len(known), len(known) + is_new.sum())
    return places[codes]


def _refuse_blanks(values: pd.Series) -> None:
    columns.refuse_rows(values, values.isna(), "is blank", "Give every row a label.")
