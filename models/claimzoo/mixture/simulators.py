"""Claims from the four mixtures that Teodorescu (2009) fitted to Romanian motor liability."""

import numpy as np
import pandas as pd

from claimzoo.errors import require_whole

# Weights, means and variances, by table and number of components. Table 2 is of base-10 logs.
# fmt: off
TABLES = {
    (1, 2): ([0.86922, 0.13078], [1.8548e7, 7.6754e6], [6.4899e14, 3.9614e13]),
    (1, 15): (
        [0.41895, 0.24905, 0.22368, 0.0028703, 0.046678, 0.026936, 0.0098806, 0.0067904,
         0.0027819, 0.003513, 0.0031217, 0.0023252, 0.00086133, 0.00089951, 0.0016588],
        [8.7899e6, 7.9833e6, 1.9505e7, 1.6429e8, 3.972e7, 5.6589e7, 9.3195e7, 7.4137e7,
         1.4544e8, 5.083e6, 1.1004e8, 1.268e8, 3.1e8, 2.1517e8, 1.7918e8],
        [4.2195e13, 3.8793e13, 1.6001e14, 1.9308e14, 1.5941e14, 1.9686e14, 1.6907e14, 1.5918e14,
         2.1019e14, 7.2005e13, 1.4911e14, 1.7793e14, 1.9843e14, 2.017e14, 1.9407e14],
    ),
    (2, 2): ([0.75048, 0.24952], [7.1363, 6.5099], [0.15337, 0.16683]),
    (2, 12): (
        [0.48756, 0.20362, 0.21833, 0.026865, 0.016091, 0.032856, 0.0046111, 0.003569,
         0.0021149, 0.0013141, 0.0022212, 0.00086133],
        [7.188, 6.5503, 6.8967, 6.243, 7.9387, 7.677, 5.8356, 5.3295, 8.1409, 8.4006, 4.795,
         3.9542],
        [0.10708, 0.066176, 0.073772, 0.062181, 0.064838, 0.062694, 0.092219, 0.08115, 0.07083,
         0.069821, 0.074949, 0.074958],
    ),
}
# fmt: on


def teodorescu(
    claims: int = 1161, *, table: int = 2, components: int = 2, seed: int | None = None
) -> pd.DataFrame:
    """Simulate claims from one of the mixtures in Teodorescu (2009), whose own data are private.

    Parameters
    ----------
    claims : int, default 1161
        The default is the size of the paper's sample.
    table : {2, 1}, default 2
        Table 2 has lognormal components. Table 1 has normal ones, which give some negative claims.
    components : int, default 2
        2 or 12 for Table 2; 2 or 15 for Table 1.
    seed : int, optional

    Returns
    -------
    DataFrame
        The ``claim`` and its true ``component``, numbered from the lowest. ``attrs["truth"]``
        holds the parameters, under the model's own names.
    """
    require_whole("claims", claims)
    if (table, components) not in TABLES:
        raise ValueError(
            "Table 1 has 2 or 15 components, and Table 2 has 2 or 12; there is no "
            f"table={table!r} with components={components!r}."
        )
    printed = np.array(TABLES[table, components])
    weight, mean, variance = printed[:, printed[1].argsort()]
    weight, sigma, rng = weight / weight.sum(), np.sqrt(variance), np.random.default_rng(seed)
    component = rng.choice(components, claims, p=weight)
    amount = rng.normal(mean[component], sigma[component])
    truth = {"weight": weight, "mean": mean, "sigma": sigma}
    if table == 2:
        amount = 10**amount
        truth = {"weight": weight, "median": 10**mean, "sigma": np.log(10) * sigma}
    frame = pd.DataFrame({"claim": amount, "component": component})
    frame.attrs["truth"] = {name: values.tolist() for name, values in truth.items()}
    return frame
