"""The demonstrations: from data that needs no download to a report."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import claimzoo as cz
from claimzoo.cli.console import say
from claimzoo.numerics.jit import announce_compiling

_PAIRS = {
    "Poisson-normal": (cz.Poisson, cz.Normal),
    "Poisson-gamma": (cz.Poisson, cz.Gamma),
    "NB-gamma": (cz.NegativeBinomial, cz.Gamma),
}
_LEADERS = 3
_HORIZON = 12

type _Demo = tuple[str, cz.Comparison, dict[str, list[Any]]]


def write_demo(kind: str, out: Path, seed: int) -> str:
    """Fit one model's candidates, write the report, and return a summary for the terminal."""
    demos = {"hmm": _istanbul, "credibility": _valuables, "trend": _loss_ratios, "mixture": _sizes}
    demos["development"] = _reserves
    with announce_compiling():
        title, comparison, sections = demos[kind](seed)
        say("Drawing the report.")
        path = comparison.to_html(out, title=title, sections=sections)
    return f"{comparison.verdict}\nReport: {path}"


def _fitted(model: Any, table: pd.DataFrame, method: str, seed: int, name: str) -> tuple[str, Any]:
    fit = model.fit(table, method, seed=seed, progress=sys.stderr.isatty())
    outcome = f"BIC {fit.bic:,.1f}" if method == "em" else fit.diagnostics.headline
    say("\n    ".join([f"{name}: {outcome}", *fit.diagnostics.problems, *fit.diagnostics.misfits]))
    return name, fit


def _istanbul(seed: int) -> _Demo:
    claims = cz.datasets.istanbul()
    candidates = {
        f"{pair}, {states} state{'s' * (states > 1)}": cz.HMM(
            count("claim_count"), amount("claim_amount"), states=states, time="month"
        )
        for pair, (count, amount) in _PAIRS.items()
        for states in range(1, 5)
    }
    fits = dict(_fitted(model, claims, "em", seed, f"{n}, EM") for n, model in candidates.items())
    sound = sorted((n for n in fits if fits[n].diagnostics.ok), key=lambda name: fits[name].bic)
    for name in (each.removesuffix(", EM") for each in sound[:_LEADERS]):
        fits[name] = _fitted(candidates[name], claims, "nuts", seed, name)[1]
    comparison = cz.compare(fits)
    chosen = comparison.recommended or sound[0]
    sections = {f"Forecast for {_HORIZON} months": _forecast(fits[chosen])}
    return "Istanbul motor claims, 2007-09", comparison, sections


def _valuables(seed: int) -> _Demo:
    book = cz.datasets.hoiback(40_000, seed=seed)
    model = cz.PurePremium(
        cz.Credibility(cz.Poisson("claims ~ age + region", exposure="duration"), ["object"]),
        cz.Credibility(cz.Gamma("cost ~ insured_sum", claims="claims"), ["object"]),
    )
    methods = {"NUTS": "nuts", "backfitting": "backfit", "Monte Carlo EM": "mcem"}
    fits = dict(_fitted(model, book.head(30_000), key, seed, name) for name, key in methods.items())
    return "A simulated portfolio of valuables", cz.compare(fits, book.tail(10_000)), {}


def _loss_ratios(seed: int) -> _Demo:
    book = cz.datasets.korn(series=8, years=12, seed=seed)
    model = cz.Trend(cz.LogNormal("observed"), time="year", segments=["series"])
    methods = {"random walk, NUTS": "nuts", "elastic net": "elastic_net", "plain mean": "mean"}
    past, held_out = book[book["year"] <= 10], book[book["year"] > 10]
    fits = dict(_fitted(model, past, key, seed, name) for name, key in methods.items())
    return "Eight simulated series that drift", cz.compare(fits, held_out), {}


def _sizes(seed: int) -> _Demo:
    claims = cz.datasets.teodorescu(seed=seed)
    models = [cz.Mixture(cz.LogNormal("claim"), components) for components in (1, 2)]
    pairs = [(model, method) for method in ("nuts", "em") for model in models]
    names = [f"{n}{method}" for method in ("", ", EM") for n in ("one lognormal", "two lognormals")]
    fits = dict(_fitted(m, claims, how, seed, n) for (m, how), n in zip(pairs, names, strict=True))
    return "Simulated claim sizes", cz.compare(fits), {}


def _reserves(seed: int) -> _Demo:
    cells = cz.datasets.simulated_squares(seed=seed).query("year + lag <= 2026")
    past, held_out = cells.query("year + lag <= 2025"), cells.query("year + lag == 2026")
    both = cz.Development(
        paid="paid", reported="reported", origin="year", age="lag", premium="premium"
    )
    models = {"paid and reported": both, "paid alone": replace(both, reported=None)}
    models["Meyers' CSR"] = replace(both, preset="csr")
    fits = dict(_fitted(model, past, "nuts", seed, name) for name, model in models.items())
    return "A simulated triangle, and its next diagonal", cz.compare(fits, held_out), {}


def _forecast(fit: cz.HMMFit) -> list[Any]:
    labels = {"mean": "expected", "lower": "5%", "upper": "95%"}
    monthly = {
        heading: fit.forecast(_HORIZON, of=of).rename(columns=labels)
        for heading, of in (("claims", "count"), ("cost in lira", "total"))
    }
    return [
        "The ranges hold both process and parameter uncertainty. The model has no trend or "
        "inflation, so its forecast returns toward the level of the three years fitted. NB stands "
        "for negative binomial counts. The data are those of Oflaz (2016), from TRAMER.",
        pd.concat(monthly, axis=1),
        f"The total cost of the {_HORIZON} months, in lira:",
        fit.risk(_HORIZON, levels=(0.95, 0.995)),
    ]
