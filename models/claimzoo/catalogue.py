"""The models that a saved fit may name."""

import os

import claimzoo
from claimzoo.errors import FitFileError, suggest
from claimzoo.inference import saving
from claimzoo.inference.fit import Fit

MODELS = ("HMM", "Credibility", "PurePremium", "Mixture", "Trend")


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
    """
    saved = saving.read(path)
    if saved.kind not in MODELS:
        raise FitFileError(f"{path} holds a {saved.kind!r} model. {suggest(saved.kind, MODELS)}")
    try:
        model = getattr(claimzoo, saved.kind).from_dict(saved.model)
        problem = model._bind(saved.table)
        for each in (problem, *getattr(problem, "parts", {}).values()):
            each.saved_format = saved.record.saved_format
    except (KeyError, TypeError, ValueError) as error:
        raise FitFileError(f"{path} describes a model that cannot be rebuilt: {error}") from error
    return model._make_fit(problem, saved.tree, saved.record)
