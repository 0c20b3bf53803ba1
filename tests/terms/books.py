"""A book whose zones differ in level and in slope. `lme4.R` fits the same rows."""

import numpy as np
import pandas as pd


def zoned_book(seed=0, rows=1_500, zones=30):
    rng = np.random.default_rng(seed)
    zone, age = rng.integers(0, zones, rows), rng.integers(-10, 11, rows) / 4
    years = rng.choice([0.5, 1.0, 2.0], rows)
    linear = 0.1 * age + rng.normal(0, 0.4, zones)[zone] + rng.normal(0, 0.2, zones)[zone] * age
    table = pd.DataFrame({"zone": [f"z{each:02}" for each in zone], "age": age, "years": years})
    table["n"] = rng.poisson(years * np.exp(linear))
    table["ratio"] = rng.normal(10 + 3 * linear, 2 / np.sqrt(years))
    table["cost"] = rng.gamma(3 * table.n, 40 * np.exp(linear / 2))
    return table


if __name__ == "__main__":
    print(zoned_book().to_csv(index=False))
