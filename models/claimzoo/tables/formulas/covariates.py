"""Read a formula's columns as numbers or factors, and later tables' in the same way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataWarning, warn
from claimzoo.tables import columns
from claimzoo.tables.formulas.syntax import covariates_of, expressions_of
from claimzoo.tables.levels import positions_in

_LEVELS_NAMED = 20


def learn_dtypes(terms: str, frame: pd.DataFrame) -> dict[str, Any]:
    """Return each covariate's type: float, int for a whole-number label, or its categories."""
    expressions = expressions_of(terms)
    computed_with = {name for each in expressions if not each.sole_column for name in each.columns}
    dtypes: dict[str, Any] = {}
    for name, values in columns.select(frame, covariates_of(terms)).items():
        refuse_blank_covariate(values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            dtypes[name] = values.dtype
        elif values.dtype.kind in "biuf":
            # Whole numbers would overflow in arithmetic, so only labels stay whole.
            is_label = values.dtype.kind == "i" and name not in computed_with
            dtypes[name] = np.dtype(np.int64 if is_label else np.float64)
        else:
            dtypes[name] = pd.CategoricalDtype(_as_text(values).drop_duplicates().sort_values())
            if values.dtype.kind in "mM" and name in [each.label for each in expressions]:
                warn(
                    f"Covariate {name!r} holds dates, so each is a level of a factor. For a "
                    f"slope, convert it to a number; if you mean a factor, write C({name}).",
                    DataWarning,
                )
    return dtypes


def read_covariates(frame: pd.DataFrame, dtypes: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Return the covariates in their learned types, on the positions of the rows."""
    found = {}
    for name, dtype in dtypes.items():
        values = columns.column(frame, name)
        refuse_blank_covariate(values)
        if isinstance(dtype, pd.CategoricalDtype):
            read = _as_factor(values, dtype)
        elif dtype.kind == values.dtype.kind == "i":
            read = values.to_numpy(np.int64)
        else:
            read = columns.numbers(values)
            read = read if dtype.kind == "i" else read.astype(dtype).astype(np.float64)
        found[name] = pd.Series(read, name=name)
    return found


def refuse_blank_covariate(values: pd.Series) -> None:
    """Raise if any row lacks the covariate."""
    remedy = "Fill it in, or remove the row."
    columns.refuse_rows(values, values.isna(), "is a covariate and is blank", remedy)


def refuse_new_levels(values: pd.Series, is_new: Any, known: Any) -> None:
    """Raise if any row has a level for which there is no coefficient."""
    remedy = f"The fit knows only {', '.join(map(repr, list(known)[:_LEVELS_NAMED]))}."
    columns.refuse_rows(values, is_new, "has a new level", remedy)


def _as_factor(values: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    known = dtype.categories
    codes, distinct = pd.factorize(values)
    labels = pd.Index(distinct.to_numpy())
    is_text = known.inferred_type == "string"
    if is_text and labels.dtype.kind not in "biuf":
        labels = pd.Index(_as_text(labels.to_series()))
    places = positions_in(known, labels)
    is_new = places < 0
    # A comparison such as zone == 'A' can do with a new label, but not one of another type.
    if dtype.ordered or is_text != (labels.inferred_type == "string"):
        refuse_new_levels(values, is_new[codes], known.tolist())
    places[is_new] = range(len(known), len(known) + is_new.sum())
    levels = known.append(labels[is_new]) if is_new.any() else known
    return pd.Categorical.from_codes(places[codes], levels, dtype.ordered)


def _as_text(values: pd.Series) -> pd.Series:
    if values.dtype.kind == "M":
        return values.map(str).str.removesuffix(" 00:00:00")
    return values.astype(str)
