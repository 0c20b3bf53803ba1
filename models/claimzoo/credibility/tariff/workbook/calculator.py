"""The calculator: a cell for each column of a risk, and formulas that look it up in the tables.

Levels are compared by EXACT. MATCH and VLOOKUP ignore case, and read "*" and "?" as wildcards.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.datavalidation import DataValidation

from claimzoo.credibility.tariff.axes import Axis, Levels, Numbers, Points
from claimzoo.credibility.tariff.workbook import cells
from claimzoo.credibility.tariff.workbook.cells import Rules
from claimzoo.credibility.tariff.workbook.sheets import Side, Written, shown_labels

_TOP = 7


class _Corner(NamedTuple):
    """The address of a row's number along one side, and the formula of its share, if any."""

    row: str
    share: str | None = None


def write(
    sheet: cells.Sheet,
    workings: cells.Sheet,
    lists: cells.Lists,
    tables: Sequence[Written],
    base: str,
    rules: Rules,
) -> None:
    """Write the inputs on the left, and on the right what each table makes of them."""
    cells.put(sheet, 1, 1, "Premium calculator", font=cells.TITLE)
    advice = "Fill in the yellow cells. The premium follows them, and any change to a table."
    cells.put(sheet, 2, 1, advice, font=cells.ASIDE)
    cells.heading(sheet, _TOP - 1, 1, ["Risk", "Value"])
    cells.heading(sheet, _TOP - 1, 4, ["Table", "Add" if rules.is_additive else "Multiply by"])
    inputs = _inputs(sheet, lists, tables, rules.volume)
    cells.put(workings, 1, 1, "Where the calculator finds the risk in each table", font=cells.TITLE)
    cells.heading(
        workings, 3, 1, ["table", "column", "found", "row", "next row", "share of next"], 2
    )
    cells.set_widths(workings, [28, 20, 14, 12, 12, 14])
    lines = [("base premium", base, rules.premium_format)]
    for row, each in enumerate(tables, _TOP + 1):
        corners = [_find(workings, each.table.name, side, inputs) for side in each.sides]
        digits = rules._replace(decimals=None).relativity_format
        lines.append((each.table.name, _relativity(each, corners, rules.is_additive), digits))
        sides = zip(each.sides, corners, strict=True)
        if remarks := [text for side, own in sides for text in _remarks(side, own[0].row, inputs)]:
            cells.formula(sheet, row, 6, f'IFERROR({"&".join(remarks)},"")', font=cells.ASIDE)
    if rules.volume:
        volume = inputs[rules.volume]
        lines.append(
            (rules.volume, f"IF(AND(ISNUMBER({volume}),{volume}>=0),{volume},NA())", "General")
        )
    for row, (name, text, digits) in enumerate(lines, _TOP):
        cells.put(sheet, row, 4, name)
        checked = f'IFERROR({text},"not found")'
        cells.formula(sheet, row, 5, checked, number_format=digits, alignment=cells.RIGHT)
    every = cells.address(sheet, _TOP, 5, rows=len(lines))
    total = f"{'SUM' if rules.is_additive else 'PRODUCT'}({every})"
    text = f'IF(COUNT({every})=ROWS({every}),{total},"check the inputs")'
    style = {"font": cells.TITLE, "fill": cells.SHADED}
    cells.put(sheet, 4, 1, "Premium", **style)
    premium = cells.formula(
        sheet, 4, 2, text, number_format=rules.premium_format, alignment=cells.RIGHT, **style
    )
    sheet.parent.defined_names["Premium"] = DefinedName("Premium", attr_text=premium)
    longest = [max(map(len, names), default=0) for names in (inputs, [each[0] for each in lines])]
    left, right = (min(max(each + 3, 16), 45) for each in longest)
    cells.set_widths(sheet, [left, 26, 4, right, 14, 34])


def _inputs(
    sheet: cells.Sheet, lists: cells.Lists, tables: Sequence[Written], volume: str | None
) -> dict[str, str]:
    """Write a cell for each column, starting at the base risk, and return their addresses."""
    axes: dict[str, list[Axis]] = {}
    first: dict[str, Any] = {}
    for table in (each.table for each in tables):
        for name, label in zip(table.columns, table.base_labels, strict=True):
            axes.setdefault(name, []).extend(a for a in table.axes if name in a.columns)
            first.setdefault(name, label)
    if volume:
        axes.setdefault(volume, [])
    addresses = {}
    for row, (name, own) in enumerate(axes.items(), _TOP):
        # In a cell formatted as text, "007" and "1-2" stay as they are typed.
        is_text = bool(own) and all(isinstance(each, Levels) for each in own) and name != volume
        value = cells.level_text(first[name]) if is_text else first.get(name, 1)
        cells.put(sheet, row, 1, name)
        cells.put(sheet, row, 2, value, fill=cells.INPUT, alignment=cells.RIGHT)
        if value == "(blank)" and not is_text:
            sheet.cell(row, 2).number_format = "General"
        addresses[name] = cells.address(sheet, row, 2)
        if own:
            at = own[0].columns.index(name)
            choices = list(dict.fromkeys(each[at] for each in shown_labels(own[0])))
            listed = cells.address(*lists.add(name, choices), rows=len(choices))
            is_closed = any(isinstance(each, Levels) and not each.has_other for each in own)
            rule = DataValidation("list", listed, allow_blank=True, showErrorMessage=is_closed)
            rule.errorTitle, rule.error = "Not in the tariff", "Choose a value from the list."
            rule.add(sheet.cell(row, 2))
            sheet.add_data_validation(rule)
    return addresses


def _find(workings: cells.Sheet, name: str, side: Side, inputs: Mapping[str, str]) -> list[_Corner]:
    """Write the formulas that place the risk along one side of a table."""
    axis, line = side.axis, workings.max_row + 1
    cells.put(workings, line, 1, name)
    cells.put(workings, line, 2, ", ".join(axis.columns))

    def step(column: int, text: str) -> str:
        return cells.formula(workings, line, column, text, alignment=cells.RIGHT)

    if not isinstance(axis, Numbers):
        found = step(3, _match(side, inputs))
        return [
            _Corner(step(4, f"IF({found}>0,{found},{len(axis) if axis.has_other else 'NA()'})"))
        ]
    given, keys = inputs[axis.column], side.keys[0]
    first, last, value = f"MIN({keys})", f"MAX({keys})", given
    ends = axis.ends if isinstance(axis, Points) else ("level", "level")
    value = value if ends[0] == "straight" else f"MAX({value},{first})"
    value = value if ends[1] == "straight" else f"MIN({value},{last})"
    found = step(3, f"IF(ISNUMBER({given}),{value},NA())")

    def unless_blank(text: str, blank: int) -> str:
        return f'IF(OR({given}="",{given}="(blank)"),{blank},{text})' if axis.has_blank else text

    match = f"MATCH(MAX({found},{first}),{keys},1)"
    if not isinstance(axis, Points):
        return [_Corner(step(4, unless_blank(match, len(axis))))]
    row = step(4, unless_blank(f"MIN({match},COUNT({keys})-1)", len(axis)))
    after = step(5, unless_blank(f"{row}+1", len(axis)))
    low, high = (f"INDEX({keys},{each})" for each in (row, after))
    part = (
        f"LN({found}/{low})/LN({high}/{low})" if axis.is_log else f"({found}-{low})/({high}-{low})"
    )
    share = step(6, unless_blank(part, 0))
    return [_Corner(row, f"(1-{share})"), _Corner(after, share)]


def _match(side: Side, inputs: Mapping[str, str]) -> str:
    """Return a formula for the number of the row with the risk's labels, or zero."""
    axis, tests, labels = side.axis, [], shown_labels(side.axis)
    for at, (name, keys) in enumerate(zip(axis.columns, side.keys, strict=True)):
        blanks = axis.values[name].isna().to_numpy()
        blank = f'"{labels[blanks.argmax()][at]}"' if blanks.any() else "NA()"
        # A blank that the fit has not seen is one more new level, if the model allows blanks.
        if not blanks.any() and isinstance(axis, Levels) and name in axis.may_be_blank:
            blank = '""'
        tests.append(f'EXACT({keys},IF({inputs[name]}="",{blank},{inputs[name]}&""))')
    count, keys = "COLUMN" if side.is_across else "ROW", side.keys[0]
    return f"SUMPRODUCT({'*'.join(tests)}*({count}({keys})-MIN({count}({keys}))+1))"


def _relativity(written: Written, corners: Sequence[list[_Corner]], is_additive: bool) -> str:
    """Return a formula that weighs the table's entries around the risk."""
    parts = []
    for chosen in itertools.product(*corners):
        row, column = chosen[0].row, "1"
        for side, corner in zip(written.sides[1:], chosen[1:], strict=True):
            if side.is_across:
                column = corner.row
            else:
                row = f"({row}-1)*{len(side.axis)}+{corner.row}"
        entry = f"INDEX({written.relativities},{row},{column})"
        share = "*".join(each.share for each in chosen if each.share)
        parts.append(f"{entry}{'*' if is_additive else '^'}({share})" if share else entry)
    return ("+" if is_additive else "*").join(parts)


def _remarks(side: Side, row: str, inputs: Mapping[str, str]) -> list[str]:
    """Return formulas that speak up for a level that is not listed, or a number past an end."""
    if not isinstance(axis := side.axis, Points):
        return [
            f'IF({row}={len(axis)}," not listed, so priced as a new level","")'
        ] * axis.has_other
    given, tests = inputs[axis.column], (f"<MIN({side.keys[0]})", f">MAX({side.keys[0]})")
    return [
        f'IF(AND(ISNUMBER({given}),{given}{test})," beyond the table, so its end is used","")'
        for test, end in zip(tests, axis.ends, strict=True)
        if end == "unknown"
    ]
