"""Tables that release 0.1.0 encoded otherwise than later ones, or saved and could not open.

Run under that release, this wrote the fits in format-1-misread, with what they then predicted.
"""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

import claimzoo as cz

FOLDER = Path(__file__).parent / "format-1-misread"
CODE = np.arange(24) % 4
COUNTS = (3 + np.arange(24) ** 2 % 5) * (1 + CODE) + np.arange(24) // 3
PRICES = np.array([Decimal("9.5"), Decimal("10.25"), Decimal(20), Decimal(100)])[CODE]
HALVES = [f"{2000 + k // 2}Q{2 + k % 2 * 2}" for k in range(24)]


def arrow(values):
    return pd.arrays.ArrowExtensionArray(values)


def glm(formula, groups=(), **response):
    return cz.Credibility(cz.Poisson(formula, **response), groups), "backfit"


def cases():
    """Return each case's model and method, its columns, and what the note on it says."""
    labels = np.array(["d", "b", "c", "a"])[CODE]
    ranked = pa.DictionaryArray.from_arrays(CODE, ["d", "b", "c", "a"], ordered=True)
    panel = cz.HMM(cz.Poisson("n ~ x"), states=1), "em"
    return {
        "decimal": (glm("n ~ x"), {"x": PRICES}, "levels of a factor"),
        "decimal-in-an-hmm": (panel, {"x": PRICES}, "levels of a factor"),
        "decimal-factor": (glm("n ~ C(x)"), {"x": PRICES}, None),
        "arrow-decimal": (glm("n ~ x"), {"x": arrow(pa.array(PRICES))}, None),
        "arrow-dictionary": (
            glm("n", ["x"]),
            {"x": arrow(pa.array(labels).dictionary_encode())},
            None,
        ),
        "ordered-dictionary": (glm("n ~ x"), {"x": arrow(ranked)}, None),
        "dictionary-of-numbers": (
            glm("n ~ x"),
            {"x": arrow(pa.array(CODE).dictionary_encode())},
            None,
        ),
        "sum": (glm("n ~ log(Sum)"), {"Sum": 1.0 + CODE}, "lost part of the formula"),
        "treatment": (glm("n ~ C(Treatment)"), {"Treatment": labels}, "lost part of the formula"),
        "one": (glm("n ~ `1` + x"), {"1": CODE % 2, "x": CODE}, "lost part of the formula"),
        "underscores": (glm("n ~ x"), {"x": np.array([*"ABC", "__other"])[CODE]}, "base level"),
        "object-flag": (glm("n ~ C(x)"), {"x": (CODE > 1).astype(object)}, None),
        "single-precision": (glm("n ~ I(x > 0.1)"), {"x": np.float32(CODE / 10)}, None),
        "half-years": (
            (cz.Trend(cz.Poisson("n"), time="t", drift=True), "elastic_net"),
            {"t": HALVES},
            "miscounted the periods",
        ),
        "half-years-in-an-hmm": (
            (cz.HMM(cz.Poisson("n"), time="t"), "em"),
            {"t": HALVES},
            "miscounted the periods",
        ),
    }


def table_of(columns):
    return pd.DataFrame(columns | {"n": COUNTS})


if __name__ == "__main__":
    assert cz.load.__doc__.count("DataWarning") == 0, "Only release 0.1.0 may write these."
    expected = {}
    for name, ((model, method), columns, _) in cases().items():
        fit = model.fit(table_of(columns), method, seed=1, progress=False)
        fit.save(FOLDER / f"{name}.nc")
        expected[name] = fit.predict(table_of(columns))["mean"].tolist()[-4:]
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
