"""Turn a comparison into one self-contained page."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import StrictUndefined, Template
from markupsafe import Markup

from claimzoo.evaluation import plots, premiums
from claimzoo.files import require_folder, write_atomically
from claimzoo.inference.fit import Fit
from claimzoo.report.blocks import blocks, picture, table
from claimzoo.report.fits import describe
from claimzoo.report.names import short_names

if TYPE_CHECKING:
    from claimzoo.evaluation.comparison import Comparison

# Of more fits than this, only the one that leads the page is shown whole.
_FEW_FITS = 3
_FEW_OUTCOMES, _POOR_COVERAGE = 20, 0.8
_SCORE_COLUMNS = {
    "holdout": {
        "holdout_score": "log score",
        "holdout_se": "s.e.",
        "holdout_diff": "behind best",
        "holdout_diff_se": "s.e. of gap",
    },
    "validation": {
        "validation_score": "log score",
        "validation_se": "s.e.",
        "validation_diff": "behind best",
        "validation_diff_se": "s.e. of gap",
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
    given = {heading: blocks(items, heading) for heading, items in sections.items()}
    short, holdout = short_names(list(comparison.fits)), comparison.holdout
    first = comparison.recommended or next(iter(comparison.fits))
    is_few = len(short) <= _FEW_FITS
    fits = [
        describe(
            short[name], comparison.fits[name], holdout, name == first, name == first or is_few
        )
        for name in dict.fromkeys([first, *short])
    ]
    fits[0].cautions += _of_coverage(comparison, first)
    # The cautions give the recommended fit's misfits a line each.
    said = [each for each in comparison.paragraphs if not each.startswith("But the data")]
    if comparison.recommended is not None:  # The heading above it has the name.
        said[0] = re.sub("^this", "This", said[0].replace(f"“{first}”", "this fit"))
    for name in short:
        said = [each.replace(f"“{name}”", f"“{short[name]}”") for each in said]
    page = template.render(
        title=title,
        today=date.today().isoformat(),
        comparison=comparison,
        rows=fits[0].fit._size,
        columns=list(fits[0].fit._totals.columns),
        reason=said[0],
        remarks=said[1:],
        full_names={own: name for name, own in short.items() if own != name},
        scores=[(each.key, _scores(comparison, each, short)) for each in comparison.criteria],
        gaps=_gaps(comparison, short),
        distributions=_distributions(comparison, short),
        ranking=_ranking_of_risks(comparison, short),
        sections=given,
        fits=fits,
    )
    return write_atomically(path, page.encode("utf-8"))


def _of_coverage(comparison: "Comparison", name: str) -> list[str]:
    if len(comparison._outcomes.get(name, ())) < _FEW_OUTCOMES:
        return []
    share = comparison.table.loc[name, "coverage"]
    return [f"Its 90% ranges held only {share:.0%} of the held-out outcomes."] * int(
        share < _POOR_COVERAGE
    )


def _scores(comparison: "Comparison", criterion: Any, short: dict[str, str]) -> Markup:
    labels = _SCORE_COLUMNS[criterion.key]
    own = comparison.table.loc[criterion.gaps.index, list(labels)]
    digits = {"parameters": 0, "high_pareto_k": 0, "max_pareto_k": 2}
    shown = {
        label: own[name].map(f"{{:,.{digits.get(name, 1)}f}}".format, na_action="ignore")
        for name, label in labels.items()
    }
    shown["diagnostics"] = {name: _standing(comparison.fits[name]) for name in own.index}
    return table(pd.DataFrame(shown, own.index).rename(index=short))


def _standing(fit: Fit) -> str:
    verdict = fit.diagnostics
    return "FAILED" if not verdict.ok else "MISFIT" if verdict.misfits else "converged"


def _gaps(comparison: "Comparison", short: dict[str, str]) -> Markup | str:
    contests = (each for each in comparison.criteria if len(each.gaps) > 1)
    ranked = [replace(each, gaps=each.gaps.rename(index=short)) for each in contests]
    return picture(plots.gaps(ranked), "Each fit's gap to the best") if ranked else ""


def _distributions(comparison: "Comparison", short: dict[str, str]) -> list[Markup]:
    if not (outcomes := comparison._outcomes):
        return []
    if not len(own := comparison.table[["crps", "coverage"]].dropna()):
        return []
    shown = {"CRPS": own["crps"], "inside the 90% range": own["coverage"].map("{:.0%}".format)}
    histograms = plots.pit({short[name]: outcomes[name]["pit"] for name in own.index})
    return [table(pd.DataFrame(shown).rename(index=short)), picture(histograms, "PIT histograms")]


def _ranking_of_risks(comparison: "Comparison", short: dict[str, str]) -> list[Markup]:
    """Return how the held-out premiums rank the risks, if every fit is a tariff."""
    if comparison.holdout is None:
        return []
    tables: dict[str, Any] = {}
    for name, fit in comparison.fits.items():
        tables[name] = fit._premiums(comparison.holdout)
        if tables[name] is None or not tables[name]["actual"].any():
            return []
    actual, exposure = tables[name]["actual"], tables[name]["exposure"]
    expected = {short[name]: own["expected"] for name, own in tables.items()}
    scored = next(each.clusters for each in comparison.criteria if each.key == "holdout")
    units = scored.codes if scored is not None and len(scored.codes) == len(actual) else None
    curves = premiums.lorenz(actual, expected, exposure=exposure, cluster_by=units, seed=fit.seed)
    is_count = [dtype.kind for dtype in fit._totals.dtypes] == ["i"]
    power = 1 if is_count else 2 if actual.all() else 1.5
    actual = actual.rename("claims" if is_count else "cost")
    errors = premiums.prediction_errors(actual, expected, exposure=exposure, power=power)
    errors.columns = ["MSE", "MAE", f"deviance, power {power}", "actual over expected"]
    gini = curves.gini.set_axis(_GINI_COLUMNS[: curves.gini.shape[1]], axis=1)
    lorenz = picture(curves.plot(), "Lorenz curves")
    lift = picture(premiums.lift(actual, expected, exposure=exposure).plot(), "Lift")
    return [table(gini), table(errors), lorenz, lift]
