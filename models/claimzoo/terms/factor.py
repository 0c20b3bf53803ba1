"""A factor, or an interaction of factors: a coefficient for each level but the base."""

from typing import override

import numpy as np
import pandas as pd

from claimzoo.numerics.arrays import Array
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.terms.base import TariffRows, joined_labels
from claimzoo.terms.linear import Linear


class Factor(Linear):
    """Columns of indicators or contrasts, which a tariff shows level by level."""

    @override
    def tariff_rows(self, risks: pd.DataFrame, volume: Array) -> TariffRows:
        names, first = list(self.columns), first_rows(self._cells(self.patterns))
        first = first[self.patterns.iloc[first].reset_index(drop=True).sort_values(names).index]
        labels, cells = joined_labels(self.patterns.iloc[first], names), self._cells(risks)
        priced = joined_labels(risks.iloc[first_rows(cells)], names)
        exposure = pd.Series(np.bincount(cells, volume), priced).groupby(level=0).sum()
        coding = self.design.uncentred(self.matrix[first])[:, self.place].round(12)
        exposure = exposure.reindex(labels, fill_value=0.0).to_numpy()
        return TariffRows(":".join(names), labels, exposure, coding)

    def _cells(self, frame: pd.DataFrame) -> Array:
        return cell_codes([frame[name].array for name in self.columns], len(frame))
