"""How often a default fit passes its diagnostics, and its intervals hold the truth."""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd

import claimzoo as cz
from claimzoo.parallel import run_tasks

from .books import BOOKS

INTERVALS = (0.5, 0.9)


def study(models, portfolios, seed, folder, executor):
    """Return every trial's outcome, running those that the folder lacks."""
    paths = {(name, n): folder / name / f"{n}.json" for n in range(portfolios) for name in models}

    def keep(key, outcome):
        if outcome.error is not None:
            raise outcome.error
        paths[key].parent.mkdir(exist_ok=True)
        paths[key].write_text(json.dumps(outcome.value))
        print(f"\rPortfolio {key[1] + 1} of {portfolios}", end="", file=sys.stderr)

    waiting = {key: (*key, seed) for key, path in paths.items() if not path.exists()}
    run_tasks(trial, waiting, executor=executor, on_finish=keep)
    print(file=sys.stderr)
    return [json.loads(path.read_text()) for path in paths.values()]


def trial(name, number, seed):
    """Fit one simulated portfolio with every default, and return the outcome as plain data."""
    rng = np.random.default_rng([seed, list(BOOKS).index(name), number])
    with warnings.catch_warnings():
        # The outcome keeps the diagnostics that these repeat.
        warnings.simplefilter("ignore", cz.ConvergenceWarning)
        warnings.simplefilter("ignore", cz.DataWarning)
        book, began = BOOKS[name](number, rng), time.process_time()
        fit = book.model.fit(book.table, seed=int(rng.integers(2**31)), progress=False, cores=1)
    outcome = {
        "model": name,
        "number": number,
        "kind": book.kind,
        "rows": len(book.table),
        "ok": fit.diagnostics.ok,
        "runs": 1 + sum(note.startswith("Sampled again") for note in fit.diagnostics.notes),
        "seconds": time.process_time() - began,
        "messages": [fit.diagnostics.headline, *fit.diagnostics.messages],
    }
    for interval in INTERVALS:
        tails = [0.5 - interval / 2, 0.5 + interval / 2]
        outcome[f"parameters {interval:.0%}"] = {
            parameter: _share(truth, np.quantile(fit.posterior[parameter], tails, axis=(0, 1)))
            for parameter, truth in book.parameters.items()
        }
        outcome[f"figure {interval:.0%}"] = _share(book.figure, book.bounds(fit, interval))
    return outcome


def _share(truth, bounds):
    lower, upper = np.asarray(bounds)
    return float(np.mean((lower <= truth) & (truth <= upper)))


def summary(outcomes):
    """Return a row per model. Every fit counts, whether or not it passed.

    Quantities within a fit are dependent, so each fit gives one share, and the standard errors
    are those of the mean over fits.
    """
    rows = {}
    for name, fits in pd.DataFrame(outcomes).groupby("model", sort=False):
        rows[name] = {
            "Portfolios": len(fits),
            "Pass": f"{fits['ok'].mean():.1%}",
            "In one run": f"{(fits['ok'] & (fits['runs'] == 1)).mean():.1%}",
        }
        for column in (f"{what} {p:.0%}" for what in ("parameters", "figure") for p in INTERVALS):
            shares = fits[column].map(lambda each: pd.Series(each).mean())
            rows[name][column.capitalize()] = _with_error(shares)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Model")


def misses(outcomes):
    """Return the parameters whose coverage is over three standard errors from its aim."""
    rows = {}
    for name, fits in pd.DataFrame(outcomes).groupby("model", sort=False):
        shares = {p: pd.DataFrame(list(fits[f"parameters {p:.0%}"])) for p in INTERVALS}
        for parameter in shares[INTERVALS[0]]:
            own = {p: each[parameter].dropna() for p, each in shares.items()}
            if any(abs(each.mean() - p) > 3 * _error(each, p) for p, each in own.items()):
                found = {f"{p:.0%}": _with_error(each) for p, each in own.items()}
                rows[f"{name} `{parameter}`"] = {"Portfolios": len(own[INTERVALS[0]]), **found}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Parameter")


def _error(shares, interval):
    """Return the standard error at the intended coverage; a sample's own can be zero."""
    is_binomial = shares.isin([0, 1]).all()
    return np.sqrt(interval * (1 - interval) / len(shares)) if is_binomial else shares.sem()


def _with_error(shares):
    return f"{100 * shares.mean():.1f} ± {100 * shares.sem():.1f}"
