"""Nested segments: the whole book, then one tier for each segment column."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.tables.levels import OVERALL, labels_of, warn_of_near_matches


@dataclass(frozen=True)
class Tier:
    """The segments at one depth. The last tier's are the series.

    Attributes
    ----------
    name : str
    members : DataFrame
        A row per segment, with the user's values in this tier's column and the outer ones.
    labels : Index
        Each segment as text, such as "motor / 353".
    parent : ndarray
        Each segment's position in the tier before.
    """

    name: str
    members: pd.DataFrame
    labels: pd.Index
    parent: Array

    def __len__(self) -> int:
        return len(self.labels)

    def locate(self, frame: pd.DataFrame) -> Array:
        """Return each row's segment. A new one gets a code past the end, fixed by its label."""
        codes, labels = pd.factorize(labels_of(frame, list(self.members)))
        found = self.labels.get_indexer(labels).astype(np.int64)
        warn_of_near_matches(self.name, pd.Index(labels[found < 0]), self.labels)
        found[found < 0] = [len(self) + zlib.crc32(each.encode()) for each in labels[found < 0]]
        return found[codes]


def learn_tiers(frame: pd.DataFrame, names: Sequence[str]) -> list[Tier]:
    """Return the tiers of the segments in these rows, each in sorted order."""
    tiers = [Tier(OVERALL, pd.DataFrame(index=[0]), pd.Index([OVERALL]), np.zeros(1, np.int64))]
    for depth, name in enumerate(names, start=1):
        outer = list(names[:depth])
        labels = pd.Index(labels_of(frame, outer))
        members, labels = frame.loc[~labels.duplicated(), outer], labels.unique()
        order = np.lexsort([pd.factorize(members[each], sort=True)[0] for each in outer[::-1]])
        members = members.iloc[order].reset_index(drop=True)
        tiers.append(Tier(name, members, labels[order], tiers[-1].locate(members)))
    return tiers
