"""auto() beside mgcv and LightGBM: held-out deviance.

The defaults were settled on `books` and on folds of the French learning set. `test_set` is the
standard benchmark, and was not used to choose anything.
"""

import warnings

import numpy as np

import pricing_peers as peers
from timing import heading, run_parts

QUIET = {"seed": 1, "progress": False}
SMOOTHS = "s(DrivAge) + s(VehAge) + s(BonusMalus) + s(log(Density)) + s(VehPower)"
GROUPS = ["Region", "VehBrand", "VehGas", "Area", "Bonus"]
STATED = " + ".join([SMOOTHS, *(f"(1|{name})" for name in GROUPS)])
STATED_IN_R = " + ".join([SMOOTHS, *(f"s({name}, bs = 're')" for name in GROUPS)])


def with_bonus_labels(rows):
    return rows.assign(Bonus="b" + rows.BonusMalus.clip(upper=150).astype(str))


def show(deviances):
    """Print each mean, and its gap from the first with the paired standard error."""
    ours = next(iter(deviances.values()))
    for name, each in deviances.items():
        gap = each - ours
        paired = f", {gap.mean():+.3f} (s.e. {gap.std() / np.sqrt(len(gap)):.3f})"
        print(f"  {name}: {each.mean():.3f}{paired * (each is not ours)}", flush=True)


def test_set():
    heading("freMTPL2's test set: 100 times the mean Poisson deviance")
    book, test = peers.french_motor()
    fit = book.auto.fit(book.rows, "laplace", **QUIET)
    print(f"  {fit.model.response.formula}\n  {fit.diagnostics.headline}")
    labelled = list(map(with_bonus_labels, (book.rows, test)))
    expected = {
        "auto": fit.predict(test)["mean"],
        "LightGBM": peers.boosted(book.columns, book.rows, test)[0],
        "mgcv": peers.bam(STATED_IN_R, *labelled)[0],
        "mgcv's model by Laplace": peers.frequency(STATED)
        .fit(labelled[0], "laplace", **QUIET)
        .predict(labelled[1])["mean"],
    }
    show({name: peers.deviances(test, each) for name, each in expected.items()})


def books():
    for load in (peers.motorcycles, peers.french_panel, peers.property_fund):
        heading(f"{load.__name__}: five folds")
        book, found = load(), {"auto": [], "mgcv": [], "LightGBM": []}
        for learning, held in book.folds():
            with warnings.catch_warnings(record=True) as caught:
                ours = book.auto.fit(learning, "laplace", **QUIET).predict(held)["mean"]
            print(*(f"  {each.message}\n" for each in caught), end="")
            theirs = peers.bam(peers.usual_terms(book), learning, held)[0]
            trees = peers.boosted(book.columns, learning, held)[0]
            for each, expected in zip(found.values(), (ours, theirs, trees), strict=True):
                each.append(peers.deviances(held, expected))
        show({name: np.concatenate(each) for name, each in found.items()})


if __name__ == "__main__":
    run_parts(globals(), test_set, books)
