"""Score held-out rows so that no model knows more than its rivals."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from claimzoo.hmm.fit import HMMFit
from claimzoo.hmm.model import HMM
from claimzoo.inference.fit import Fit
from claimzoo.inference.model import Model
from claimzoo.numerics.arrays import Array


def can_all_update(models: Iterable[Model[Any]]) -> bool:
    """Return whether every model can learn from earlier held-out periods, as only an HMM does."""
    return all(isinstance(model, HMM) for model in models)


def log_scores(fit: Fit, new: pd.DataFrame, update: bool) -> Array:
    """Return the rows' log scores; without `update`, from the training rows alone."""
    scores = fit.log_score(new, update=update) if isinstance(fit, HMMFit) else fit.log_score(new)
    return scores.to_numpy()
