"""The commands that give what an actuary hands over."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer

import claimzoo as cz
from claimzoo.cli.console import DONE, FAILED_DIAGNOSTICS, ReadOptions, print_json, say
from claimzoo.cli.results import open_fit, require_output, rows_for
from claimzoo.cli.rows import read_rows
from claimzoo.cli.scheduler import connected
from claimzoo.cli.spec import read_spec
from claimzoo.display import number, text_table
from claimzoo.errors import require_whole
from claimzoo.inference.fit import Fit
from claimzoo.numerics.jit import announce_compiling
from claimzoo.tables.writing import require_room, write_tables

_AMOUNT = r"(?:\d{1,3}(?:[,_ ]\d{3})+|\d+)(?:\.\d+)?(?:e\d+)?\s*(?:k|m|bn)?"
_LAYER = re.compile(
    rf"(?:(?P<share>\d+(?:\.\d+)?)\s*% of )?(?P<limit>{_AMOUNT}|unlimited|inf)\s*(?:xs|x) ?"
    rf"(?P<attachment>{_AMOUNT})(?:(?:,| with) (?P<reinstatements>\d+) reinstatements?"
    r"(?: at (?P<rate>\d+(?:\.\d+)?)\s*%)?)?"
)
_MULTIPLES = {"k": 1e3, "m": 1e6, "bn": 1e9}
_ROWS_SHOWN = 60


def write_tariff(
    path: Path, out: Path, decimals: int | None, interval: float, as_json: bool
) -> int:
    """Write a fit's rating tables, and return the exit code."""
    require_output(out)
    if out.suffix.lower() != ".xlsx":
        raise ValueError(f"A tariff is a workbook, so {out} should end in .xlsx.")
    fit = open_fit(path, "tariff", "A tariff needs a Credibility or a PurePremium")
    tariff = fit.tariff(interval=interval)
    tariff = tariff if decimals is None else tariff.round(decimals)
    say(f"Wrote {tariff.to_excel(out)}.")
    if as_json:
        print_json({"base": tariff.base, "tables": tariff.tables, "notes": tariff.notes})
    else:
        summary = text_table(tariff.summary(), _ROWS_SHOWN)
        typer.echo("\n".join([f"Base premium: {number(tariff.base)}", summary, *tariff.notes]))
    return _verdict([fit])


def price_layers(
    path: Path,
    stated: Sequence[str],
    at: Path | None,
    interval: float,
    out: Path | None,
    as_json: bool,
    reading: ReadOptions,
) -> int:
    """Show each layer's cost per claim beside its burning cost, and return the exit code."""
    require_output(out, at)
    layers = list(map(read_layer, stated))
    if any(each.share != 1 or each.reinstatements is not None for each in layers):
        raise ValueError(
            "Shares and reinstatements need a year's claims. Use 'claimzoo aggregate'."
        )
    fit = open_fit(path, "burning_cost", "Layer prices need a Mixture of claim sizes")
    burning = fit.burning_cost(*(_edges(layers) if layers else ()), interval=interval)
    edges = _edges(layers or list(map(read_layer, burning.index)))
    burning = burning.rename(columns={"lower": "burning_lower", "upper": "burning_upper"})
    threshold, notes = fit.model.truncated_below, []
    options = {"above": None if isinstance(threshold, str) else threshold, "interval": interval}
    if at is not None:
        rows = rows_for([fit], at, reading)
        priced = fit.bounds("layer", *edges, at=rows, **options).rename(columns={"mean": "price"})
        tables = {"Prices": priced, "Burning cost": burning}
        notes += ["These prices are per loss from the ground up."] * isinstance(threshold, str)
    elif fit.model.response.rhs.columns or fit.model.weights_by or isinstance(threshold, str):
        tables = {"Prices": burning}
        notes.append("A price is the mean over the fitted claims. To price other risks, use --at.")
    else:
        priced = fit.bounds("layer", *edges, **options).rename(columns={"mean": "price"})
        tables = {"Prices": priced.join(burning.drop(columns="price").set_axis(priced.index))}
    floor = f" of {threshold:,.12g} and more" if isinstance(threshold, int | float) else ""
    notes += [
        f"Each price is the expected cost per claim{floor}. The bounds are {interval:.0%} ones.",
        "The burning cost is what the claims themselves put in the layer. It is inside if the fit "
        "expects such a figure from as many claims.",
    ]
    return _deliver(tables, notes, [fit], out, as_json)


def total_loss(
    paths: tuple[Path, Path],
    data: Path | None,
    horizon: int | None,
    years: int,
    outs: tuple[Path | None, Path | None],
    as_json: bool,
    reading: ReadOptions,
    **terms: Any,
) -> int:
    """Show a total's VaR and TVaR, write its year-loss table, and return the exit code."""
    require_whole("years", years)
    for each in filter(None, outs):
        require_room(require_output(each, data), years)
    out, year_losses = outs
    if out and year_losses and out.resolve() == year_losses.resolve():
        raise ValueError("--out and --year-losses name the same file. Name two.")
    terms = {name: _term(value) for name, value in terms.items() if value not in (None, [])}
    terms |= {"treaty": list(map(read_layer, terms["treaty"]))} if "treaty" in terms else {}
    counts = open_fit(paths[0], "predict", "")
    sizes = open_fit(paths[1], "burning_cost", "The second fit is a Mixture of claim sizes")
    named = [value for value in terms.values() if isinstance(value, str)]
    if data is not None and horizon is not None:
        raise ValueError("Give either a file of rows or --horizon.")
    if data is not None:
        rows = rows_for([counts, sizes], data, reading, named)
        covered = f"the {len(rows):,} rows of {data.name}"
    elif hasattr(counts, "future_rows"):
        rows = counts.future_rows(horizon or 1, in_force=True)
        periods = rows.index.get_level_values(-1)
        ends = " to ".join(dict.fromkeys(map(str, periods[[0, -1]])))
        covered = f"{periods.name} {ends}, with the last period's exposure"
    else:
        raise ValueError("Name a file of the policies to add up, after the two fits.")
    with announce_compiling():
        total = cz.aggregate(counts, sizes, rows, **terms)
    tables = {"Total": total.table}
    if isinstance(total, cz.ReinsuredLoss):
        tables = {"Total": total.summary(), "Treaty": total.treaty, "Gross": total.table}
    tables = {name: each.rename_axis(each.index.name or "figure") for name, each in tables.items()}
    long = {}
    if year_losses is not None or (out is not None and out.suffix.lower() == ".xlsx"):
        long = {"Years": total.simulate(years)}
    if year_losses is not None:
        say(f"Wrote {write_tables(long, year_losses)}.")
    notes = [f"The total of {covered}.", *total._lines(), *total.diagnostics.messages]
    code = _deliver(tables, notes, [counts, sizes], out, as_json, {} if year_losses else long)
    return code if total.diagnostics.ok else FAILED_DIAGNOSTICS


def show_reserves(
    path: Path,
    of: str | None,
    levels: Sequence[float],
    discount: Sequence[float],
    out: Path | None,
    as_json: bool,
) -> int:
    """Show the reserves by origin, with their cash flows and factors, and return the exit code."""
    require_output(out)
    if any(rate >= 1 for rate in discount):
        raise ValueError("--discount is a fraction, so 3% is 0.03.")
    fit = open_fit(path, "reserves", "Reserves need a Development")
    asked = {"of": of, "discount": (discount[0] if len(discount) == 1 else discount) or None}
    tables = {"Reserves": fit.reserves(**asked, **{"levels": levels} if levels else {})}
    notes = ["The reserve is the ultimate less the latest reported amount: the IBNR."]
    if fit.model.paid is not None:
        notes = ["The reserve is the ultimate less the payments to date."]
        tables["Cash flows"] = fit.cash_flows(**asked)
    if discount:
        notes.append(f"It is discounted at {', '.join(f'{100 * r:g}%' for r in discount)} a year.")
    if fit.model.tail == 1:
        notes.append("No tail factor is applied. To develop beyond the last age, state tail.")
        if "tail" in tables.get("Cash flows", tables["Reserves"]).index.get_level_values(-1):
            notes.append("The row 'tail' holds the case reserves still open at the last age.")
    more = {"Factors": fit.factors(of=of)} if out or as_json else {}
    return _deliver(tables, notes, [fit], out, as_json, more)


def backtest_spec(
    spec_path: Path,
    data: Path,
    out: Path | None,
    scheduler: str | None,
    as_json: bool,
    reading: ReadOptions,
    **asked: Any,
) -> int:
    """Refit a spec's models on the past, score their forecasts, and return the exit code."""
    require_output(out, data)
    spec = read_spec(spec_path)
    models = {k: (c.model, c.options | {"method": c.method}) for k, c in spec.candidates.items()}
    with announce_compiling(), connected(scheduler) as client:
        table = spec.chosen(read_rows(data, spec.columns, spec.reading | reading), data)
        result = cz.backtest(models, table, seed=spec.seed, executor=client, **asked)
    more = {"By origin": result.by_origin(), "By horizon": result.by_horizon()}
    keys = [name for c in spec.candidates.values() for name in getattr(c.model, "keys", ())]
    labels = table.loc[
        result.forecasts.index, [n for n in dict.fromkeys(keys) if n not in result.forecasts]
    ]
    more["Forecasts"] = pd.concat([labels, result.forecasts], axis=1)
    _deliver({"Scores": result.table}, [result.verdict], [], out, as_json, more)
    return DONE if result.table["ok"].all() and not result.failures else FAILED_DIAGNOSTICS


def read_layer(text: str) -> Any:
    """Return the layer that words such as "80% of 5m xs 5m, 2 reinstatements" state."""
    found = _LAYER.fullmatch(" ".join(text.lower().split()))
    if not found:
        raise ValueError(
            f"Cannot read the layer {text!r}. Write it as '5,000 xs 5,000', 'unlimited xs 2.5m' or "
            "'80% of 5m xs 5m, 2 reinstatements at 50%'."
        )
    if re.search(r"(?<![\d,])[1-9]\d{0,2}\.\d\d0(?![\dkmb])", found[0]):
        raise ValueError(f"In the layer {text!r}, a point is a decimal. Leave it out of thousands.")
    terms: dict[str, Any] = {"share": float(found["share"] or 100) / 100}
    if found["reinstatements"]:
        terms["reinstatements"] = int(found["reinstatements"])
    if found["rate"]:
        terms["reinstatement_rate"] = float(found["rate"]) / 100
    limit = None if found["limit"] in ("unlimited", "inf") else _amount(found["limit"])
    return cz.Layer(_amount(found["attachment"]), limit, **terms)


def _amount(text: str) -> float:
    digits = text.rstrip("kmbn")
    return float(re.sub("[,_ ]", "", digits)) * _MULTIPLES.get(text[len(digits) :], 1)


def _term(value: Any) -> Any:
    """Return an amount as a number. Other text is the name of a column."""
    is_amount = isinstance(value, str) and re.fullmatch(_AMOUNT, value.lower())
    return _amount(value.lower()) if is_amount else value


def _edges(layers: Sequence[Any]) -> tuple[list[float], list[float]]:
    return [each.attachment for each in layers], [each.limit or np.inf for each in layers]


def _deliver(
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[str],
    fits: Sequence[Fit],
    out: Path | None,
    as_json: bool,
    more: Mapping[str, pd.DataFrame] | None = None,
) -> int:
    """Print the tables and notes. A workbook and JSON also get `more`, and the fits' verdicts."""
    everything = {**tables, **(more or {})}
    sources = [
        f"{fit.model.title}. {fit._method_line()} {fit.diagnostics.headline}" for fit in fits
    ]
    lines = [*notes, *sources, *(line for fit in fits for line in fit.diagnostics.messages)]
    lines = list(dict.fromkeys(lines))
    if out is not None:
        written = write_tables(
            everything | {"Notes": pd.DataFrame(index=pd.Index(lines, name="Notes"))}, out
        )
        say(f"Wrote {written}.")
    if as_json:
        everything.pop("Years", None)
        print_json(
            {k.lower().replace(" ", "_"): v for k, v in everything.items()} | {"notes": lines}
        )
    else:
        shown = (f"{name}\n{text_table(each, _ROWS_SHOWN)}" for name, each in tables.items())
        typer.echo("\n\n".join([*shown, "\n".join(notes)]))
    return _verdict(fits)


def _verdict(fits: Sequence[Fit]) -> int:
    for fit in fits:
        if fit.diagnostics.misfits or not fit.diagnostics.ok or fit.is_approximate:
            say(fit.diagnostics)
    return DONE if all(fit.diagnostics.ok for fit in fits) else FAILED_DIAGNOSTICS
