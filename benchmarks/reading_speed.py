"""read_table against pandas, and repair against none: ``python benchmarks/reading_speed.py``.

The parts are ``clean``, ``repair`` and ``workbook``. Each time is the best of several rounds, on
the clock and then in seconds of the processor.
"""

import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import claimzoo as cz
from timing import best_seconds, heading, run_parts, show_ratio

FOLDER = tempfile.TemporaryDirectory()


def policies(rows):
    table = cz.datasets.hoiback(rows, seed=1).drop(columns=["frequency", "severity"])
    return table.round(2).rename_axis("policy")


def saved(name, text, encoding="utf-8"):
    path = Path(FOLDER.name, name)
    path.write_text(text, encoding)
    return path


def in_need_of_repair(table):
    """Return files of the same policies, each with the faults that its name lists."""
    flat = table.reset_index()
    total = flat[["duration", "claims", "cost"]].sum().round(2).to_frame().T.assign(policy="Total")
    with_total = pd.concat([flat, total.astype({"claims": int})])
    money = flat.assign(cost=[f" ${each:,.2f} " if each else " $-   " for each in flat["cost"]])
    european = with_total.rename(columns={"region": "région"})
    european = european.to_csv(sep=";", decimal=",", index=False)
    return {
        "a title and a total": saved("a.csv", f"Policies\n\n{with_total.to_csv(index=False)}"),
        "Accounting format": saved("b.csv", money.to_csv(index=False)),
        "cp1252, semicolons, decimal commas, a title, a total and a note": saved(
            "c.csv", f"Polices\n\n{european}\nSource: nos comptes\n", "cp1252"
        ),
    }


def side_by_side(*works, rounds=3):
    """Return each call's least seconds on the clock, and of the processor."""
    taken = [[] for _ in works]
    for _ in range(rounds):
        for work, own in zip(works, taken, strict=True):
            began = time.perf_counter(), time.process_time()
            work()
            own.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    return [tuple(map(min, zip(*own, strict=True))) for own in taken]


def show(what, ours, theirs, most):
    clock, processor = (own / other for own, other in zip(ours, theirs, strict=True))
    print(
        f"  {what}: {ours[0]:.2f} s against {theirs[0]:.2f} s, {clock:.1f} times; processor "
        f"{ours[1]:.2f} s against {theirs[1]:.2f} s, {processor:.1f} times (target {most} at most: "
        f"{'met' if max(clock, processor) <= most else 'MISSED'})",
        flush=True,
    )


def clean():
    heading("A clean CSV of a million policies")
    path = saved("clean.csv", policies(1_000_000).to_csv())
    ours, theirs = best_seconds(lambda: cz.read_table(path), lambda: pd.read_csv(path), rounds=7)
    show_ratio("pandas", ours, theirs, 0.5)


def repair():
    for rows in (250_000, 1_000_000):
        heading(f"A CSV of {rows:,} policies that needs repair, against a clean one")
        table = policies(rows)
        paths = {"clean": saved("clean.csv", table.to_csv())} | in_need_of_repair(table)
        expected = cz.read_table(paths["clean"])["cost"]
        assert all(cz.read_table(path)["cost"].equals(expected) for path in paths.values())
        tidy, *times = side_by_side(*(lambda p=path: cz.read_table(p) for path in paths.values()))
        for what, ours in zip(list(paths)[1:], times, strict=True):
            show(what, ours, tidy, 5)


def workbook():
    for rows in (50_000, 200_000):
        heading(f"A workbook of {rows:,} policies, against pandas with calamine")
        path = cz.write_table(policies(rows), Path(FOLDER.name, "policies.xlsx"))
        works = lambda p=path: cz.read_table(p), lambda p=path: pd.read_excel(p, engine="calamine")
        show("xlsx", *side_by_side(*works), 2.5)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cz.DataWarning)  # the repairs, which `repair` checks
    run_parts(globals(), clean, repair, workbook)
