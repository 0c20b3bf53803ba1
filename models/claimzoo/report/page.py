"""Turn a comparison into one self-contained page."""

import base64
import os
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import StrictUndefined, Template
from markupsafe import Markup
from matplotlib.figure import Figure

from claimzoo.display import html_table
from claimzoo.evaluation import premiums
from claimzoo.files import require_folder, write_atomically
from claimzoo.inference.fit import Fit
from claimzoo.plotting import png

if TYPE_CHECKING:
    from claimzoo.evaluation.comparison import Comparison

# Pictures look the same with a few hundred draws, and a large table's take far less time.
_PICTURE_DRAWS = 400
_FEW_ROWS = 500
_FEW_FIGURES = 60
_MOST_SENSITIVE = 12
_SCORE_COLUMNS = {
    "holdout": {
        "holdout_score": "log score",
        "holdout_se": "s.e.",
        "holdout_diff": "behind best",
        "holdout_diff_se": "s.e. of gap",
    },
    "loo": {
        "elpd_loo": "LOO",
        "loo_se": "s.e.",
        "loo_diff": "behind best",
        "loo_diff_se": "s.e. of gap",
        "p_loo": "effective parameters",
        "max_pareto_k": "largest Pareto k",
        "high_pareto_k": "rows with high k",
    },
    "bic": {"parameters": "parameters", "loglik": "log likelihood", "aic": "AIC", "bic": "BIC"},
}
_GINI_COLUMNS = ["Gini", "5%", "95%", "gap to the first", "5% of gap", "95% of gap"]
_BOUNDS = {"lower": "5%", "upper": "95%"}
_SUMMARY_COLUMNS = _BOUNDS | {"r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}


def write_report(
    comparison: "Comparison",
    path: str | os.PathLike[str],
    title: str,
    sections: Mapping[str, Sequence[Any]],
) -> Path:
    """Write the page. Every label from the data is escaped."""
    require_folder(path)
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    template = Template(
        source, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    first = next(iter(comparison.fits.values()))
    fits = [_describe(name, fit, comparison.holdout) for name, fit in comparison.fits.items()]
    page = template.render(
        title=title,
        today=date.today().isoformat(),
        comparison=comparison,
        rows=first._size,
        columns=list(first._totals.columns),
        gaps=comparison.criteria and _picture(comparison.plot(), "Each fit's gap to the best"),
        scores=[(each.key, _scores(comparison, each)) for each in comparison.criteria],
        ranking=_ranking(comparison),
        sections={
            heading: [_block(item, heading) for item in ([items] if _is_one(items) else items)]
            for heading, items in sections.items()
        },
        fits=fits,
    )
    return write_atomically(path, page.encode("utf-8"))


def _scores(comparison: "Comparison", criterion: Any) -> Markup:
    labels = _SCORE_COLUMNS[criterion.key]
    table = comparison.table.loc[criterion.gaps.index, list(labels)]
    digits = {"parameters": 0, "high_pareto_k": 0, "max_pareto_k": 2}
    shown = {
        label: table[name].map(f"{{:,.{digits.get(name, 1)}f}}".format, na_action="ignore")
        for name, label in labels.items()
    }
    shown["diagnostics"] = {name: _standing(comparison.fits[name]) for name in table.index}
    return _table(pd.DataFrame(shown, table.index))


def _standing(fit: Fit) -> str:
    verdict = fit.diagnostics
    return "FAILED" if not verdict.ok else "MISFIT" if verdict.misfits else "converged"


def _ranking(comparison: "Comparison") -> list[Markup]:
    """Return how the held-out premiums rank the risks, if every fit is a tariff."""
    if comparison.holdout is None:
        return []
    tables: dict[str, Any] = {}
    for name, fit in comparison.fits.items():
        tables[name] = fit._premiums(comparison.holdout)
        if tables[name] is None or not tables[name]["actual"].any():
            return []
    actual, exposure = tables[name]["actual"], tables[name]["exposure"]
    expected = {name: table["expected"] for name, table in tables.items()}
    scored = next(each.clusters for each in comparison.criteria if each.key == "holdout")
    units = scored.codes if scored is not None and len(scored.codes) == len(actual) else None
    curves = premiums.lorenz(actual, expected, exposure=exposure, cluster_by=units, seed=fit.seed)
    is_count = [dtype.kind for dtype in fit._totals.dtypes] == ["i"]
    power = 1 if is_count else 2 if actual.all() else 1.5
    actual = actual.rename("claims" if is_count else "cost")
    errors = premiums.prediction_errors(actual, expected, exposure=exposure, power=power)
    errors.columns = ["MSE", "MAE", f"deviance, power {power}", "actual over expected"]
    gini = curves.gini.set_axis(_GINI_COLUMNS[: curves.gini.shape[1]], axis=1)
    lorenz = _picture(curves.plot(), "Lorenz curves")
    lift = _picture(premiums.lift(actual, expected, exposure=exposure).plot(), "Lift")
    return [_table(gini), _table(errors), lorenz, lift]


def _describe(name: str, fit: Fit, holdout: pd.DataFrame | None) -> dict[str, Any]:
    light = fit if fit._size <= _FEW_ROWS else fit.thin(_PICTURE_DRAWS)
    summary = fit.summary()
    if "r_hat" in summary:
        summary["r_hat"] = summary["r_hat"].map("{:.3f}".format)
    if fit.is_bayesian:
        tables = {"Priors": fit.priors, "Estimates": summary.rename(columns=_SUMMARY_COLUMNS)}
    else:
        tables = {"Estimates": summary.rename(columns={"mean": "estimate"})}
    if not fit._is_collapsed:
        tables["Predictive check"] = fit.predictive_check().table
    if fit.is_bayesian:
        tables["Prior sensitivity"] = fit.prior_sensitivity().nlargest(_MOST_SENSITIVE, "prior")
    tables |= light._report_tables()
    return {
        "name": name,
        "fit": fit,
        "method": fit._method_line(),
        "sections": {
            heading: [_folded(x) if isinstance(x, dict) else _block(x, heading) for x in items]
            for heading, items in fit._report_sections(holdout).items()
        },
        "tables": {caption: _table(table) for caption, table in tables.items()},
        "pictures": [
            _picture((fit if kind == "trace" else light).plot(kind), f"{name}: {kind}")
            for kind in fit._report_pictures()
        ],
    }


def _is_one(item: Any) -> bool:
    return isinstance(item, str | pd.DataFrame | Figure)


def _block(item: Any, heading: str) -> Markup:
    if not _is_one(item):
        raise TypeError(
            f"Section {heading!r} holds a {type(item).__name__}; "
            "it takes text, DataFrames and Matplotlib figures."
        )
    if isinstance(item, str):
        return Markup("<p>{}</p>").format(item)
    return _table(item) if isinstance(item, pd.DataFrame) else _picture(item, heading)


def _folded(tables: Mapping[str, pd.DataFrame]) -> Markup:
    """Return tables under their names. The long ones open on a click."""
    each = Markup("<details{}><summary>{}</summary>{}</details>")
    return Markup().join(
        each.format(" open" * (table.size <= _FEW_FIGURES), name, _table(table))
        for name, table in tables.items()
    )


def _table(table: pd.DataFrame) -> Markup:
    return Markup('<div class="table">{}</div>').format(Markup(html_table(table, max_rows=200)))


def _picture(figure: Figure, description: str) -> Markup:
    encoded = base64.b64encode(png(figure)).decode("ascii")
    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(description, encoded)
