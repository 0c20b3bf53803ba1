"""Find totals among the rows.

A total shows two signs: its label, and that it adds up other rows. With both, a row is left out.
With one alone it may be data, such as a total loss, so it is kept and a note names it.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from claimzoo.numerics.arrays import Array
from claimzoo.tables.reading.grid import Grid, listed

_WORDS = (
    "totals?|totale|totaal|totalt|totaux|sum|summe|summa|somme|somma|suma|soma|toplam|razem|ogółem"
    "|(?:ins)?gesamt(?:summe|ergebnis)?|ergebnis|zwischensumme|i alt|yhteensä|celkem|összesen"
    "|eindtotaal|totalsumma|итого|всего|合计|合計"
)
# A quick first look, for Arrow.
TOTAL_WORDS = f"{_WORDS}|^(?:average|mean)$"
TOTAL = re.compile(
    rf"(grand ?|genel |ara |sub-? ?|sous-|\W*)({_WORDS})"
    r"( général| general| geral| complessivo)?\W*",
    re.IGNORECASE,
)
_NEAR_TOTAL = re.compile(rf"(.*\W)?(sub)?({_WORDS})(\W.*)?", re.IGNORECASE)
_AT_AN_END = re.compile(
    rf"\W*(sub)?({_WORDS})(\W+\w+){{1,4}}\W*|(\w+\W+){{1,4}}(sub)?({_WORDS})\W*", re.IGNORECASE
)
_MEAN = re.compile("average|mean", re.IGNORECASE)
_MOST_LABELLED = 50_000
_ROWS_SEARCHED = 2_000
# The odds against a row adding up by chance, at an end of the table and inside it.
_ODDS_AT_END, _ODDS_INSIDE = 20, 5_000


def without_totals(table: Grid, notes: list[str]) -> Grid:
    """Return the table without its totals and subtotals."""
    if len(table.rows) < 2:
        return table
    readings = [(each.reading.likelier, each.codes) for each in table.columns]
    numbers = [values[codes] for values, codes in readings if not np.isnan(values).all()]
    labels = _labels(table)
    found = _labelled_totals(table, numbers, labels) if labels and numbers else []
    is_kept = np.ones(len(table.rows), dtype=bool)
    is_kept[found] = False
    others = [each[is_kept] for each in numbers] if found else numbers
    is_unlabelled = _lacks_label(table, last := len(is_kept) - 1, is_kept)
    adding_up = np.flatnonzero(is_kept)[rows_that_add_up(others, is_unlabelled)]
    if is_unlabelled and last in adding_up:
        found.append(last)
        is_kept[last] = False
    if found:
        notes.append(
            f"Left out as totals, not data: {listed('row', table.rows[sorted(found)])} of the file."
        )
    if len(doubtful := adding_up[is_kept[adding_up]]):
        notes.append(
            f"Kept as data, although the figures are the sum of other rows: "
            f"{listed('row', table.rows[doubtful])}. If that is a total, remove it or use range=."
        )
    uses = Counter(label for at, label in labels.items() if is_kept[at])
    if named := [
        f"{table.rows[at]} ({label!r})"
        for at, label in labels.items()
        if is_kept[at] and at not in adding_up and _is_suspect(label, uses[label], len(is_kept))
    ]:
        notes.append(
            f"Kept as data, because the figures are not the sum of other rows: "
            f"{listed('row', named, 5)}. If that is a total, remove it or use range=."
        )
    return table.take(is_kept) if found else table


def _is_suspect(label: str, uses: int, rows: int) -> bool:
    """Return whether a label is more like a total's than a common level or a description."""
    if TOTAL.fullmatch(label):
        return 2 * uses <= rows
    return bool(_AT_AN_END.fullmatch(label)) and (uses == 1 or 100 * uses <= rows)


def rows_that_add_up(columns: Sequence[Array], expects_last: bool = False) -> list[int]:
    """Return the positions of rows that are the sum of others, beyond what chance would give."""
    if not columns or len(columns[0]) < 3:
        return []
    size, found = len(columns[0]), list[int]()
    top = np.column_stack([each[:_ROWS_SEARCHED] for each in columns]).astype(float)
    with np.errstate(all="ignore"):
        running, start = np.nancumsum(top, axis=0), 0
        while len(found) < 20:
            before = running[start - 1] if start else 0
            agree = _equal(top[start + 2 :], running[start + 1 : -1] - before, 1e-9)
            candidates = start + 2 + np.flatnonzero(agree.any(axis=1))[:20]
            odds = _ODDS_AT_END if found else _ODDS_INSIDE
            at = next((at for at in candidates if _is_sum(top[at], top[start:at], odds)), None)
            if at is None:
                break
            found.append(int(at))
            start = at + 1
        sums = np.array([each.sum(dtype=float) for each in columns])
        sums = np.array(
            [np.nansum(c) if np.isnan(s) else s for s, c in zip(sums, columns, strict=True)]
        )
        for end in {size - 1, 0} - set(found):
            row = np.array([each[end] for each in columns], dtype=float)
            rest = sums - np.nan_to_num(row) - np.nansum(top[found], axis=0)
            others = np.delete(top, [*found, *[end] * (end < len(top))], axis=0)
            if _is_sum(row, others, 1 if end and expects_last else _ODDS_AT_END, rest):
                found.append(end)
    return sorted(found)


def _is_sum(row: Array, block: Array, odds: float, sums: Array | None = None) -> bool:
    """Return whether a row adds up a block, where the chance of that is below 1 in `odds`."""
    sums = np.nansum(block, axis=0) if sums is None else sums
    terms = np.count_nonzero(np.nan_to_num(block), axis=0)
    agrees = _equal(row, sums, 1e-4 * (terms > 9) + 1e-9) & (terms > 1)
    if not agrees.any():
        return False
    # A ratio, or a year, lies among the block's own values and tells nothing.
    is_amid = (row >= np.fmin.reduce(block)) & (row <= np.fmax.reduce(block))
    if (~agrees & ~is_amid & (np.nan_to_num(row) != 0) & (terms > 1)).sum() > agrees.sum():
        return False
    cents = np.nan_to_num(100 * block[:, agrees]).clip(-1e18, 1e18).round().astype(np.int64)
    steps = np.maximum(np.gcd.reduce(cents, axis=0), 1) / 100
    # It is also unlikely that one row should be far larger than all of them.
    size = np.abs(row[agrees])
    chances = size / steps * (size / np.fmax.reduce(np.abs(block[:, agrees]))) ** 2
    return bool(np.prod(chances) >= odds)


def _labels(table: Grid) -> dict[int, str]:
    """Return the label of each row that has a word for a total."""
    found: dict[int, str] = {}
    for column in reversed(table.columns):
        has_word = column.having(TOTAL_WORDS, among=np.isnan(column.reading.likelier))
        for code in np.flatnonzero(has_word)[:_MOST_LABELLED]:
            label = column.labels[code].as_py()
            has_word[code] = len(label) < 80 and any(
                each.fullmatch(label) for each in (TOTAL, _NEAR_TOTAL, _MEAN)
            )
        if has_word.any():
            rows = np.flatnonzero(has_word[column.codes])
            # A word on a quarter of a long table's rows is a level, such as "Total loss".
            codes = column.codes[rows]
            rows = rows[np.bincount(codes)[codes] <= _MOST_LABELLED]
            found |= dict(zip(rows.tolist(), column.text(rows), strict=True))
    return dict(sorted(found.items()))


def _labelled_totals(table: Grid, numbers: list[Array], labels: dict[int, str]) -> list[int]:
    """Return the labelled rows that add up, where most rows with the same label do."""
    uses = Counter(labels.values())
    while labels:
        found = _adding_up(table, numbers, labels)
        passes = Counter(labels[at] for at in found)
        doubted = {label for label in labels.values() if 2 * passes[label] <= uses[label]}
        # A row that is data counts toward the totals below it, so they are tried again.
        near = {label for label in doubted if not TOTAL.fullmatch(label) or uses[label] > 1}
        if not (near or doubted & set(passes)):
            return found
        labels = {at: label for at, label in labels.items() if label not in (near or doubted)}
    return []


def _adding_up(table: Grid, numbers: list[Array], labels: dict[int, str]) -> list[int]:
    rows = np.array(list(labels))
    stated = np.column_stack([each[rows] for each in numbers]).astype(float)
    # The sums of the unlabelled rows above each labelled one, and last of them all.
    with np.errstate(all="ignore"):
        running = np.column_stack([_sums_before(each, rows) for each in numbers])
    counts = np.r_[rows, len(table.rows)] - np.arange(len(rows) + 1)
    found: list[int] = []
    # Where the subtotals that are still open began, the outermost first.
    opened = [-1]
    for at, row in enumerate(rows):
        label, is_filled = labels[row], np.nan_to_num(stated[at]) != 0
        is_exact = bool(TOTAL.fullmatch(label))
        blocks = [(each, at) for each in [*opened[:-9:-1], -1]] + [(at, at + 1), (at, len(rows))]
        for first, last in blocks:
            size = counts[last] - (counts[first] if first >= 0 else 0)
            sums = running[last] - (running[first] if first >= 0 else 0)
            sums = sums / max(size, 1) if _MEAN.fullmatch(label) else sums
            # Rounded figures need not add up exactly.
            agrees = _equal(stated[at], sums, 5e-3 if is_exact and size > 2 else 1e-4)
            if size == 1:
                is_total = 2 * agrees.sum() >= is_filled.sum() > 0 and (
                    is_exact or _echoes(table, row, label)
                )
            elif is_exact and first < at:
                is_total = agrees.any() or (size > 0 and not is_filled.any() and not sums.any())
            else:
                # A label such as "Total theft" needs most of its figures to agree, and not half.
                is_total = 2 * agrees.sum() + is_exact > is_filled.sum() > 0 or (
                    agrees.any() and _echoes(table, row, label)
                )
            if is_total and not (_MEAN.fullmatch(label) and row < len(table.rows) - 3):
                found.append(int(row))
                opened = [each for each in opened if each <= first] + [at]
                break
    return found


def _sums_before(values: Array, rows: Array) -> Array:
    others = np.r_[0.0, np.where(np.isfinite(values), values, 0.0)]
    others[rows + 1] = 0
    return np.cumsum(np.add.reduceat(others, np.r_[0, rows + 1]))


def _echoes(table: Grid, row: int, label: str) -> bool:
    """Return whether a label such as "North Total" names the group of the row above it."""
    group = re.sub(_WORDS, "", label, flags=re.IGNORECASE).strip(" :-")
    return row > 0 and bool(group) and group in table.text([row - 1])[0]


def _lacks_label(table: Grid, row: int, is_kept: Array) -> bool:
    """Return whether the last row has only numbers, and none where every other has a label."""
    cells = list(zip(table.columns, table.text([row])[0], strict=True))
    has_words = any(text and np.isnan(c.reading.likelier[c.codes[row]]) for c, text in cells)
    if has_words or not is_kept[row]:
        return False
    return any(not text and c.filled[:row][is_kept[:row]].all() for c, text in cells[:3])


def _equal(stated: Array, total: Array, tolerance: float | Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return (
            (np.abs(stated - total) <= tolerance * np.abs(total))
            & (total != 0)
            & np.isfinite(total)
        )
