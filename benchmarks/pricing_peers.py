"""Real books for the pricing studies, and the two peers: mgcv's bam and LightGBM."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import claimzoo as cz
from timing import real_data

BAM = """
suppressMessages(library(mgcv))
read <- function(name) read.csv(file.path("{folder}", name), stringsAsFactors = TRUE)
learning <- read("learning.csv"); new <- read("new.csv")
for (name in names(Filter(is.factor, learning))) {{
  known <- union(levels(learning[[name]]), levels(new[[name]]))
  learning[[name]] <- factor(learning[[name]], known); new[[name]] <- factor(new[[name]], known)
}}
seconds <- system.time(
  fit <- bam(n ~ {terms} + offset(log(e)), poisson, learning,
             discrete = TRUE, nthreads = 2, drop.unused.levels = FALSE)
)[["elapsed"]]
write.csv(data.frame(mean = predict(fit, new, type = "response"), seconds), "{folder}/out.csv")
"""


class Book(NamedTuple):
    """Rows with claims `n` and exposure `e`, their rating columns, and what a fold keeps whole."""

    rows: pd.DataFrame
    columns: list[str]
    unit: np.ndarray

    @property
    def auto(self):
        """The model under study."""
        return frequency(f"auto({', '.join(self.columns)})")

    def folds(self, count=5):
        """Yield learning and held-out rows."""
        codes = pd.factorize(self.unit)[0]
        fold = np.random.default_rng(1).permutation(codes.max() + 1)[codes] % count
        for each in range(count):
            yield self.rows[fold != each], self.rows[fold == each]


def frequency(terms):
    return cz.Credibility(cz.Poisson(f"n ~ {terms}", exposure="e"))


def french_motor():
    """Return the learning book and the test rows of Wüthrich and Merz (2023)."""
    rows = pd.read_csv(real_data("freMTPL2freq.csv.gz"))
    claims = pd.read_csv(real_data("freMTPL2sev.csv")).IDpol.value_counts()
    rows = rows.assign(n=rows.IDpol.map(claims).fillna(0).astype(int), e=rows.Exposure.clip(0, 1))
    rows = rows[rows.n <= 5]
    is_test = rows.IDpol.isin(pd.read_csv(real_data("freMTPL2_test_policies.csv.gz")).IDpol)
    columns = list(rows.loc[:, "Area":"Region"])
    return Book(rows[~is_test], columns, rows.IDpol[~is_test].to_numpy()), rows[is_test]


def motorcycles():
    rows = pd.read_csv(real_data("swmotorcycle.csv.gz")).query("Exposure > 0")
    rows = rows.assign(n=rows.ClaimNb, e=rows.Exposure)
    return Book(rows, list(rows.loc[:, "OwnerAge":"BonusClass"]), rows.index.to_numpy())


def property_fund():
    rows = pd.read_csv(real_data("sources/PropertyFundInsample.csv"))
    rows = rows.assign(n=rows.Freq, e=1.0, Type=rows.filter(like="Type").idxmax(axis=1))
    columns = ["LnCoverage", "lnDeduct", "Fire5", "NoClaimCredit", "Type"]
    return Book(rows, columns, rows.PolicyNum.to_numpy())


def french_panel():
    rows = pd.read_csv(real_data("fremotor2freq9907b.csv.gz"))
    rows = rows.assign(n=rows.NbClaim, e=rows.Expo)
    return Book(rows, ["Year", "Usage", "VehType", "VehPower"], rows.IDpol.to_numpy())


def deviances(rows, expected):
    """Return 100 times each row's Poisson deviance."""
    return 200 * special.kl_div(rows.n.to_numpy(), np.asarray(expected))


def usual_terms(book):
    """Return what an mgcv user would write: smooths of numbers, and random effects of labels."""
    terms = []
    for name, values in book.rows[book.columns].items():
        if values.dtype.kind not in "if":
            terms.append(f"s({name}, bs = 're')")
        elif (distinct := values.nunique()) < 4:
            terms.append(name)
        else:
            skewed = values.min() > 0 and values.max() > 20 * values.median()
            terms.append(f"s({f'log({name})' if skewed else name}, k = {min(10, distinct - 1)})")
    return " + ".join(terms)


def bam(terms, learning, new):
    """Return mgcv's expected claims of the new rows, and the seconds of its fit alone."""
    with tempfile.TemporaryDirectory() as folder:
        learning.to_csv(Path(folder, "learning.csv"))
        new.to_csv(Path(folder, "new.csv"))
        Path(folder, "bam.R").write_text(BAM.format(folder=folder, terms=terms))
        subprocess.run(["Rscript", Path(folder, "bam.R")], check=True)
        found = pd.read_csv(Path(folder, "out.csv"))
    return found["mean"].to_numpy(), found["seconds"].iloc[0]


def boosted(columns, learning, new):
    """The same for LightGBM with 31 leaves, stopped early on a tenth of the learning rows."""
    import lightgbm

    began = time.perf_counter()
    labels = learning[columns].select_dtypes(exclude="number")
    kinds = {name: values.astype("category").dtype for name, values in labels.items()}
    level = np.log(learning.n.sum() / learning.e.sum())
    is_held = np.random.default_rng(1).random(len(learning)) < 0.1
    train, held = (
        lightgbm.Dataset(rows[columns].astype(kinds), rows.n, init_score=np.log(rows.e) + level)
        for rows in (learning[~is_held], learning[is_held])
    )
    options = {"objective": "poisson", "num_leaves": 31, "learning_rate": 0.05, "verbose": -1}
    stop = lightgbm.early_stopping(50, verbose=False)
    trees = lightgbm.train(options | {"seed": 1}, train, 5_000, [held], callbacks=[stop])
    seconds = time.perf_counter() - began
    scores = trees.predict(new[columns].astype(kinds), raw_score=True)
    return np.exp(scores + level) * new.e.to_numpy(), seconds
