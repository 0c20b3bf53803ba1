"""Keep a mean from resting on a few extreme draws of a variance.

A normal effect on the log scale multiplies a mean by exp(variance / 2). Where the data hardly
bound the variance, the average of that factor over the draws is set by the largest one, and so
by the prior's tail and the seed.
"""

import numpy as np

from claimzoo.numerics.arrays import Array

MOST_LOADING = 10.0


def steadied(variances: Array) -> Array | None:
    """Return draws capped where the factor passes `MOST_LOADING` times its median.

    Draws lie along the first axis. Return None if the cap would change no mean by 1%.
    """
    median = np.median(variances, axis=0)
    capped = np.minimum(variances, median + 2 * np.log(MOST_LOADING))
    before, after = (np.logaddexp.reduce(each / 2, axis=0) for each in (variances, capped))
    return capped if np.max(before - after) > 0.01 else None


def steadied_sigma(sigma: Array, weight: float) -> Array | None:
    """Return `steadied` for a lognormal's sigma, in a row of this weight."""
    capped = steadied(sigma**2 / weight)
    return None if capped is None else np.sqrt(capped * weight)


def sigma_message(column: str) -> str:
    """Return what the user is told when a lognormal's mean needs the cap."""
    return (
        f"Too few amounts bound the sigma of {column!r}, so its mean would rest on the prior's "
        f"tail. No draw's factor exp(sigma**2 / 2) counts for more than {MOST_LOADING:g} times the "
        "median's. State a prior for sigma, or use Gamma."
    )
