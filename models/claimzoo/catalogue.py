"""The models that a saved fit may name."""

import os
import warnings
from typing import cast

import xarray as xr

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
    return _rebuilt(saving.read(path), path)


def _rebuilt(saved: saving.Saved, path: str | os.PathLike[str]) -> Fit:
    if saved.kind == "Stack":
        return _stack(saved, path)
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


def _stack(saved: saving.Saved, path: str | os.PathLike[str]) -> Fit:
    from claimzoo.evaluation.stacking.fit import Stack

    try:
        names, own = (
            saved.model["names"],
            xr.DataTree.from_dict({"posterior": saved.tree["posterior"]}),
        )
        parts = [saved.tree[f"fits/{at}"] for at in range(own["posterior"]["weight"].size)]
        trees = dict(zip(names, parts, strict=True))
    except (KeyError, TypeError, ValueError) as error:
        raise FitFileError(f"{path} is damaged: {error!r}") from error
    fits = {
        name: _rebuilt(saving.unpacked(cast(xr.DataTree, tree), path), path)
        for name, tree in trees.items()
    }
    return Stack(fits, own, saved.record)
