"""One separate fit for each segment of a book."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.evaluation import batches
from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.inference.record import settled_seed
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.levels import learn_levels, level_codes


class SegmentFits(batches.NamedFits):
    """A fit for each segment, by its label or tuple of labels. Made by `fit_segments`.

    Attributes
    ----------
    by : tuple of str
        The columns that tell the segments apart.
    failures : dict
        By label, why each of the other segments could not be fitted.
    seed : int
    """

    _noun = "segment"

    def __init__(
        self, fits: dict[Any, Fit], failures: dict[Any, str], seed: int, by: tuple[str, ...]
    ) -> None:
        super().__init__(fits, failures, seed)
        self.by = by

    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Return every fit's `summary`, by segment and parameter.

        A segment that lacks a factor's first level measures the others against its own first.
        """
        tables = [fit.summary(interval=interval) for fit in self.values()]
        return pd.concat(tables, keys=list(self), names=list(self.by))

    def predict(self, new: pd.DataFrame, **options: Any) -> pd.DataFrame:
        """Return each row's expected value, from the fit of its own segment.

        Parameters
        ----------
        new : DataFrame
        **options
            For each fit's `predict`, such as ``of=`` and ``interval=``.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, on `new`'s index.

        Raises
        ------
        DataError
            If a row is in a segment that has no fit.
        """
        new = columns.as_frame(new)
        segments = _segments(new, self.by)
        for label, rows in segments.items():
            if label not in self:
                reason = f"The fitted ones begin {', '.join(map(repr, list(self)[:20]))}."
                if label in self.failures:
                    reason = f"Its fit failed. {self.failures[label]}"
                fault = f"has the segment {label!r}, which has no fit,"
                labels = columns.column(new, self.by[-1])
                columns.refuse_rows(labels, np.isin(np.arange(len(new)), rows), fault, reason)
        tables = [self[key].predict(new.iloc[rows], **options) for key, rows in segments.items()]
        order = np.argsort(np.concatenate(list(segments.values())))
        return pd.concat(tables, ignore_index=True).iloc[order].set_axis(new.index)


def fit_segments(
    model: Model[Any],
    data: pd.DataFrame,
    *,
    by: str | Sequence[str],
    seed: int | None = None,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> SegmentFits:
    """Fit a model to each segment on its own. One that fails does not stop the others.

    The segments share nothing. For thin ones that should borrow from the rest, use a
    `Credibility` group or a `Trend` with ``segments=``.

    Parameters
    ----------
    model : Model
    data : DataFrame
    by : str or sequence of str
        The columns whose labels tell the segments apart.
    seed : int, optional
        Each fit's seed comes from this and its label alone. So the segments' simulations are
        independent, and no result depends on which other segments the table has.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the fits run; by default here, in turn. It does not change the result.
    progress : bool, default True
        Whether to count the fits as they finish.
    **options
        For `fit`.

    Returns
    -------
    SegmentFits

    Warns
    -----
    ConvergenceWarning
        Once, if any fit fails its diagnostics.
    RuntimeWarning
        Once, if some fits cannot be made. If none can, the first error is raised.
    """
    if not isinstance(model, Model):
        raise TypeError(f"fit_segments takes one model, not a {type(model).__name__}.")
    names = tuple(by) if isinstance(by, list | tuple) else (by,)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError("by= takes the name of a column, or a list of names.")
    by = tuple(dict.fromkeys(map(str, names)))
    plan, seed = batches.Plan.checked(model, options), settled_seed(seed)
    frame = columns.as_frame(data)
    used = batches.narrowed(frame, [plan])
    tasks = {
        label: (used.iloc[rows], plan, _seed_of(label, seed))
        for label, rows in _segments(frame, by).items()
    }
    return SegmentFits(*batches.run_fits(batches.fit_one, tasks, (), executor, progress), seed, by)


def _segments(frame: pd.DataFrame, by: tuple[str, ...]) -> dict[Any, Array]:
    """Return the positions of each segment's rows, in the order of the labels."""
    known = {name: learn_levels(columns.column(frame, name)) for name in by}
    codes = [level_codes(columns.column(frame, name), levels) for name, levels in known.items()]
    order = np.lexsort(codes[::-1])
    in_order = np.array(codes)[:, order]
    starts = np.flatnonzero(np.diff(in_order, prepend=-1).any(axis=0))
    labels = [own[at[starts]].tolist() for own, at in zip(known.values(), in_order, strict=True)]
    keys = labels[0] if len(by) == 1 else zip(*labels, strict=True)
    return dict(zip(keys, np.split(order, starts[1:]), strict=True))


def _seed_of(label: Any, seed: int) -> int:
    # Other segments can change a column's type, so that 17 comes as 17.0 or as "17".
    parts = label if isinstance(label, tuple) else (label,)
    spelt = [str(part).removesuffix(".0") for part in parts]
    return int.from_bytes(hashlib.sha256(repr((seed, spelt)).encode()).digest()[:4]) >> 1
