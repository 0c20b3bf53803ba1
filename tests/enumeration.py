"""An HMM by listing every path of states, written on SciPy alone."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import claimzoo as cz


def small_panel(seed, lengths=(1, 3, 5)):
    """Histories with a skipped year, a blank row, claim-free rows and shuffled order."""
    rng = np.random.default_rng(seed)
    years = [np.sort(rng.choice(np.arange(2000, 2001 + n), n, replace=False)) for n in lengths]
    size = sum(lengths)
    table = pd.DataFrame(
        {
            "policy": np.repeat([f"p{i}" for i in range(len(lengths))], lengths),
            "year": np.concatenate(years),
            "x": rng.normal(size=size),
            "years": rng.uniform(0.5, 2, size),
            "n": 1.0 + rng.poisson(1.5, size),
            "cost": rng.gamma(2, 3, size),
        }
    )
    table.loc[size - 2, ["n", "cost"]] = np.nan
    table.loc[size - 4, ["n", "cost"]] = 0.0
    return table.sample(frac=1, random_state=seed)


def random_parameters(model, table, seed):
    rng = np.random.default_rng(seed)
    values = {}
    for each in model._bind(table).parameters:
        if each.name in ("initial", "transition"):
            values[each.name] = rng.dirichlet(np.full(model.states, 2.0), each.shape[:-1])
        elif each.name.endswith("_coef"):
            values[each.name] = rng.normal(0, 0.3, each.shape)
        else:
            values[each.name] = np.sort(rng.uniform(0.7, 4, each.shape or 1)).reshape(each.shape)
    return values


class Enumeration:
    """The model's probabilities for a table shaped like `small_panel`."""

    def __init__(self, model, training, values):
        self.model, self.values, training = model, values, training.reset_index(drop=True)
        seen = training[[response.column for response in model.responses.values()]]
        self.centre = training.loc[seen.notna().any(axis=1), "x"].mean()
        self.transition = values.get("transition", np.ones((1, 1)))
        first = training[seen.notna().any(axis=1)].groupby("policy").year.transform("min")
        first = first.groupby(training.policy).min()
        self.move_centre = training.x[training.year > training.policy.map(first)].mean()
        self.initial = values.get("initial", np.linalg.matrix_power(self.transition, 5000)[0])

    def family(self, role, row, claims=None):
        response, v = self.model.responses[role], self.values
        level = v[f"{role}_{response.level_name}"]
        effect = v[f"{role}_coef"][..., 0] * (row.x - self.centre) if f"{role}_coef" in v else 0
        mean = level * np.exp(effect)
        if role == "count":
            mean = mean * (row.years if response.exposure else 1)
        if isinstance(response, cz.Poisson):
            return stats.poisson(mean)
        if isinstance(response, cz.NegativeBinomial):
            size = 1 / v["count_dispersion"]
            return stats.nbinom(size, size / (size + mean))
        if isinstance(response, cz.Normal):
            return stats.norm(level + effect, v["amount_sigma"])
        if isinstance(response, cz.LogNormal):
            return stats.lognorm(v["amount_sigma"], scale=mean)
        n = (claims or row.n) if response.claims else 1
        shape = v["amount_shape"] * n
        return stats.gamma(shape, scale=mean * (1 if response.average else n) / shape)

    def log_emission(self, row):
        total = np.zeros(self.model.states)
        if self.model.count and not np.isnan(row.n):
            total += self.family("count", row).logpmf(row.n)
        if self.model.amount and row.cost > 0:
            total += self.family("amount", row).logpdf(row.cost)
        return total

    def matrix_into(self, history, year):
        """Return the transitions into a year, by the covariate of the first row from then on."""
        if "transition_coef" not in self.values:
            return self.transition
        later = history[history.year >= min(year, history.year.max())].sort_values("year")
        odds = np.ones_like(self.transition)
        effects = self.values["transition_coef"][:, 0] * (later.x.iloc[0] - self.move_centre)
        odds[~np.eye(len(odds), dtype=bool)] = np.exp(effects)
        return self.transition * odds / (self.transition * odds).sum(axis=1, keepdims=True)

    def paths(self, history, through=None, hidden=()):
        """Return the years, every path over them, and each one's log joint probability."""
        years = np.arange(history.year.min(), (through or history.year.max()) + 1)
        emissions = np.zeros((len(years), self.model.states))
        for row in history.itertuples():
            if row.year not in hidden:
                emissions[row.year - years[0]] = self.log_emission(row)
        paths = np.array(list(itertools.product(range(self.model.states), repeat=len(years))))
        with np.errstate(divide="ignore"):
            matrices = np.log([self.matrix_into(history, year) for year in years])
            moves = matrices[np.arange(1, len(years)), paths[:, :-1], paths[:, 1:]].sum(axis=1)
            start = np.log(self.initial[paths[:, 0]])
        return years, paths, start + moves + emissions[np.arange(len(years)), paths].sum(axis=1)

    def loglik(self, table, hidden=()):
        histories = table.groupby("policy")
        return sum(special.logsumexp(self.paths(own, hidden=hidden)[2]) for _, own in histories)

    def state_probabilities(self, history, year, hidden=()):
        years, paths, logs = self.paths(history, max(year, history.year.max()), hidden)
        return np.bincount(paths[:, year - years[0]], special.softmax(logs), self.model.states)


def panel_model(count=None, amount=None, **options):
    return cz.HMM(count, amount, time="year", policy="policy", **options)


def given(model, seed=0, table=None):
    """Return a small panel, a fit at random parameters, and the same model by enumeration."""
    table = small_panel(seed) if table is None else table
    values = random_parameters(model, table, seed)
    return table, model.fit(table, "given", parameters=values), Enumeration(model, table, values)


FULL = panel_model(
    cz.NegativeBinomial("n ~ x", exposure="years"), cz.Gamma("cost ~ x", claims="n"), states=3
)
MODELS = {
    "full": FULL,
    "poisson-normal": panel_model(cz.Poisson("n"), cz.Normal("cost ~ x")),
    "stationary": panel_model(cz.Poisson("n"), cz.Gamma("cost"), states=3, initial="stationary"),
    "shared": panel_model(
        cz.NegativeBinomial("n ~ x"),
        cz.Gamma("cost ~ x", average=True, claims="n"),
        shared_slopes=True,
        shared_shape=True,
        shared_dispersion=True,
    ),
    "average": panel_model(cz.Poisson("n", exposure="years"), cz.Gamma("cost", average=True)),
    "lognormal": panel_model(cz.Poisson("n"), cz.LogNormal("cost ~ x")),
    "counts": panel_model(cz.Poisson("n ~ x"), states=4),
    "transitions": panel_model(cz.Poisson("n"), cz.Gamma("cost ~ x"), states=3, transitions="x"),
    "one state": panel_model(cz.Poisson("n ~ x"), cz.Gamma("cost"), states=1),
}


def berry_model(**options):
    return cz.HMM(
        cz.Poisson("claims ~ 0 + x1 + x2 + x3"),
        cz.Gamma("severity ~ 0 + x1 + x2 + x3", average=True),
        time="period",
        policy="policy",
        **options,
    )
