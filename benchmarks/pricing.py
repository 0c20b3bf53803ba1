"""auto() beside mgcv and LightGBM: held-out deviance, time and memory.

The defaults were settled on `books` and on folds of the French learning set. `test_set` is the
standard benchmark, and was not used to choose anything.
"""

import json
import time
import warnings

import numpy as np

import claimzoo as cz
import pricing_peers as peers
from laplace_accuracy import FRENCH
from timing import heading, in_new_process, run_parts, timed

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


def _fit(kind):
    """Time one fit of the learning set, after a small one that loads the kernels."""
    book = peers.french_motor()[0]
    rows = with_bonus_labels(book.rows)
    model = book.auto if kind == "auto" else peers.frequency(FRENCH if kind == "nuts" else STATED)
    with warnings.catch_warnings(action="ignore", category=cz.ConvergenceWarning):
        peers.frequency("walk(DrivAge)").fit(rows.head(5_000), "laplace", **QUIET)
    began = time.process_time()
    fit, seconds = timed(lambda: model.fit(rows, "nuts" if kind == "nuts" else "laplace", **QUIET))
    print(json.dumps([seconds, time.process_time() - began, fit.diagnostics.headline]))


def _show_fit(kind):
    _, megabytes, (seconds, cpu, verdict) = in_new_process(__file__, f"_{kind}")
    print(f"  {kind}: {seconds:.1f} s, {cpu:.1f} CPU s, {megabytes:,.0f} MB. {verdict}", flush=True)
    return seconds


def speed():
    heading("freMTPL2's learning set")
    book, test = peers.french_motor()
    theirs = peers.bam(STATED_IN_R, *map(with_bonus_labels, (book.rows, test)))[1]
    print(f"  bam: {theirs:.1f} s; ours is {_show_fit('stated') / theirs:.2f} times that")
    theirs = min(peers.boosted(book.columns, book.rows, test)[1] for _ in range(2))
    print(f"  LightGBM: {theirs:.1f} s; ours is {_show_fit('auto') / theirs:.2f} times that")
    _show_fit("nuts")


if __name__ == "__main__":
    single = {f"_{kind}": lambda kind=kind: _fit(kind) for kind in ("stated", "auto", "nuts")}
    run_parts(globals() | single, test_set, books, speed)
