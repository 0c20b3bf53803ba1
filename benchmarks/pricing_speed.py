"""The time and memory of a French tariff, beside mgcv's bam and LightGBM."""

import json
import sys
import time
import warnings

import claimzoo as cz
import pricing_peers as peers
from laplace_accuracy import FRENCH
from pricing import QUIET, STATED, STATED_IN_R, with_bonus_labels
from timing import heading, in_new_process, timed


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
    _, megabytes, (seconds, cpu, verdict) = in_new_process(__file__, kind)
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
    _fit(sys.argv[1]) if sys.argv[1:] else speed()
