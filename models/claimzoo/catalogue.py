"""The models that a saved fit may name."""

import os
import warnings

import claimzoo
from claimzoo.errors import DataWarning, FitFileError, suggest
from claimzoo.inference.fit import Fit
from claimzoo.inference.storage import saving
from claimzoo.inference.storage.migration import rebind_format_1

MODELS = ("HMM", "Credibility", "PurePremium", "Mixture", "Trend", "Development")


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit

    Raises
    ------
    FitFileError
        If the file is cut short, is not a fit, or comes from a newer claimzoo.

    Warns
    -----
    DataWarning
        If an earlier release misread the table, so that the model should be fitted again.
    """
    saved = saving.read(path)
    if saved.kind not in MODELS:
        raise FitFileError(f"{path} holds a {saved.kind!r} model. {suggest(saved.kind, MODELS)}")
    try:
        model = getattr(claimzoo, saved.kind).from_dict(saved.model)
        if saved.record.saved_format == 1:
            problem, saved = rebind_format_1(model, saved)
        else:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                problem = model._bind(saved.table)
    except (KeyError, TypeError, ValueError) as error:
        raise FitFileError(f"{path} describes a model that cannot be rebuilt: {error}") from error
    return model._make_fit(problem, saved.tree, saved.record)
