"""A book with a known curve and a known surface. Run as a script, it prints them for mgcv.R."""

import numpy as np
import pandas as pd

AGES = pd.DataFrame({"age": np.linspace(20, 78, 12), "east": 0.5, "north": 50.0})
PLACES = pd.DataFrame(
    [(45.0, east, north) for east in (0.1, 0.35, 0.6, 0.9) for north in (10, 40, 65, 90)],
    columns=AGES.columns,
)
GRID = pd.concat([AGES, PLACES], ignore_index=True)


def true_rate(rows):
    curve = 0.9 * np.exp(-(rows.age - 18) / 8) + 0.25 * np.sin(rows.age / 9)
    town = 0.7 * np.exp(-((rows.east - 0.35) ** 2 + (rows.north / 100 - 0.65) ** 2) / 0.06)
    return np.exp(-1 + curve + town - 0.3 * rows.east)


def book(size=12_000):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.uniform([18, 0, 0], [80, 1, 100], (size, 3)), columns=AGES.columns)
    return rows.assign(n=rng.poisson(true_rate(rows)))


if __name__ == "__main__":
    print(pd.concat([book(), GRID]).to_csv(index=False))
