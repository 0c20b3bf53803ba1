"""Berry's two simulation schemes."""

from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import require_whole

SCHEMES: dict[int, dict[str, Any]] = {
    1: {
        "initial": [0.3, 0.7],
        "transition": [[0.8, 0.2], [0.35, 0.65]],
        "count_coef": [[0.5, 0.25, 0.75], [-0.5, 1.75, 1.0]],
        "amount_coef": [[0.1, 0.46, 0.8], [-0.6, 1.2, 2.0]],
        "amount_shape": [3 / 7, 3 / 7],
    },
    # The true coefficients are not legible in the paper; these are its estimates in Table 5.19.
    2: {
        "count_coef": [[0.72, 0.67, 1.30]],
        "amount_coef": [[0.54, 2.10, 1.68]],
        "amount_shape": [7 / 9],
    },
}


def berry(
    scheme: int = 1, *, policies: int = 1, periods: int = 10, seed: int | None = None
) -> pd.DataFrame:
    """Simulate claim histories from one of Berry's schemes.

    Both have three uniform covariates, log links and no intercept. The model that recovers them
    is ``Poisson("claims ~ 0 + x1 + x2 + x3")`` with
    ``Gamma("severity ~ 0 + x1 + x2 + x3", average=True)``.

    Parameters
    ----------
    scheme : {1, 2}, default 1
        Scheme 1 has two states, and scheme 2 has one.
    policies, periods : int, default 1 and 10
    seed : int, optional

    Returns
    -------
    DataFrame
        ``policy``, ``period``, ``x1`` to ``x3``, the true ``state``, ``claims``, their average
        ``severity`` (zero without a claim) and their ``total``. ``attrs["truth"]`` holds the
        parameters, under the model's own names.
    """
    if scheme not in SCHEMES:
        raise ValueError(f"scheme is 1 or 2, not {scheme!r}.")
    require_whole("policies", policies)
    require_whole("periods", periods)
    truth, rng = SCHEMES[scheme], np.random.default_rng(seed)
    state = np.zeros((policies, periods), dtype=np.int64)
    if "transition" in truth:
        uniforms, to_first = rng.uniform(size=state.shape), np.array(truth["transition"])[:, 0]
        state[:, 0] = uniforms[:, 0] > truth["initial"][0]
        for period in range(1, periods):
            state[:, period] = uniforms[:, period] > to_first[state[:, period - 1]]
    states = state.ravel()
    covariates = rng.uniform(size=(len(states), 3))
    rate = np.exp((covariates * np.array(truth["count_coef"])[states]).sum(axis=1))
    mean = np.exp((covariates * np.array(truth["amount_coef"])[states]).sum(axis=1))
    claims, shape = rng.poisson(rate), np.array(truth["amount_shape"])[states]
    severity = np.where(claims > 0, rng.gamma(shape, mean / shape), 0.0)
    policy, step = np.indices(state.shape).reshape(2, -1)
    table = pd.DataFrame({"policy": policy, "period": step + 1})
    table[["x1", "x2", "x3"]] = covariates
    table = table.assign(state=states, claims=claims, severity=severity, total=claims * severity)
    table.attrs["truth"] = {name: np.array(value).tolist() for name, value in truth.items()}
    return table
