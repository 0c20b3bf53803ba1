"""Small books of business for the trend's tests."""

import numpy as np
import pandas as pd

import claimzoo as cz

NESTED = {"time": "year", "segments": ["line", "insurer"]}
RESPONSES = {
    "normal": cz.Normal("ratio ~ x", weights="premium"),
    "student": cz.StudentT("ratio ~ x", weights="premium", df=5),
    "lognormal": cz.LogNormal("ratio ~ x", weights="premium"),
    "gamma": cz.Gamma("cost ~ x", claims="claims"),
    "poisson": cz.Poisson("claims ~ x", exposure="premium"),
    "negative binomial": cz.NegativeBinomial("claims ~ x", exposure="premium"),
    "tweedie": cz.Tweedie("cost ~ x", exposure="premium", power=1.6),
}


def book(years=8, insurers=2, ages=1, seed=0):
    """Two lines of a few insurers, whose level rises by half in the second line in 2005."""
    rng = np.random.default_rng(seed)
    axes = [["home", "motor"], range(insurers), range(ages), range(2001, 2001 + years)]
    names = ["line", "insurer", "age", "year"]
    table = pd.MultiIndex.from_product(axes, names=names).to_frame(index=False)
    size = len(table)
    table["x"], table["premium"] = rng.normal(size=size), rng.uniform(1, 4, size)
    has_moved = (table["line"] == "motor") & (table["year"] >= 2005)
    table["true"] = 0.6 * 1.5**has_moved * np.exp(0.1 * table["x"] + 0.1 * table["insurer"])
    table["ratio"] = table["true"] * rng.lognormal(0, 0.05 / np.sqrt(table["premium"]))
    table["claims"] = rng.poisson(2 * table["true"] * table["premium"])
    table["cost"] = rng.gamma(3 * table["claims"], 100 / 3)
    return table


def quick(model, table, **options):
    return model.fit(table, **{"seed": 1, "progress": False, "tune": 400, "draws": 700, **options})


def refit_and_predict(path, new):
    fit = cz.load(path)
    again = fit.model.fit(fit._problem.table, seed=1, progress=False, **fit.record.options)
    return fit.predict(new), again.predict(new)
