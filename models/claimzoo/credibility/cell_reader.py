"""Read a table of cells as `Reader` reads the rows that it was collapsed from."""

from typing import TYPE_CHECKING, Any, override

import numpy as np
import pandas as pd

from claimzoo.credibility.collapsing import tally_in
from claimzoo.credibility.rows import Reader, Rows
from claimzoo.credibility.tally import Tally, is_multiplicative
from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Response
from claimzoo.tables.formulas.design import Design

if TYPE_CHECKING:
    from claimzoo.credibility.model import Credibility

_NO_ROWS = (
    "This needs the single rows, and a Dask frame or Parquet data set is collapsed to cells. "
    "That rules out LOO, predictive checks and PyMC's route, which build(), another sampler and "
    "unusual priors take. Score held-out rows with log_score, or fit a sample that is in memory."
)


class CellRows(Rows):
    """Cells in the place of rows. Whatever asks for a single row's value is refused."""

    _tally: Tally

    def __init__(self, design: Array, pattern: Array, levels: Array, tally: Tally) -> None:
        vars(self).update(design=design, pattern=pattern, levels=levels, _tally=tally)

    def __getattr__(self, name: str) -> Any:
        raise ValueError(_NO_ROWS) if name in self.__dataclass_fields__ else AttributeError(name)

    def __repr__(self) -> str:
        return f"{len(self):,} cells"

    @override
    def tally(self, response: Response) -> Tally:
        return self._tally


class CellReader(Reader):
    """A reader whose `table` holds cells, and whose `is_observed` and `rows` refer to those."""

    def __init__(self, model: "Credibility", cells: pd.DataFrame) -> None:
        self.response, self.table, self.messages = model.response, cells, []
        tally, teaching = tally_in(cells, self.response)
        self.is_observed = tally.rows > 0
        tally = tally.take(self.is_observed)
        whole, is_logged = tally.whole(), not is_multiplicative(self.response)
        extremes = whole.ratio + np.array([0, 1]) * np.sqrt(
            whole.scatter / whole.weight.clip(1e-300)
        )
        per_claim = self.response.to_level(extremes) if is_logged else extremes
        self._require_variation(per_claim if whole.rows.item() else np.empty(0))
        self.rows = CellRows(*self._learn(model, teaching), tally)

    @override
    def _learn_design(self, repeats: Array) -> tuple[Design, Array]:
        try:
            return super()._learn_design(repeats)
        except DataError:
            # A cell's number means nothing to the user, so the fault is named by its covariates.
            spelt = [f"{name}=" + values.astype(str) for name, values in self.patterns.items()]
            labels = ["with " + " and ".join(each) for each in zip(*spelt, strict=True)]
        self.patterns = self.patterns.set_axis(labels)
        return super()._learn_design(repeats)
