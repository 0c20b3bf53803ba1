import numpy as np
import pytest

from claimzoo import drift_encoding, walk_encoding

YEARS = [2013, 2014, 2015, 2016]


@pytest.mark.parametrize(
    ("momentum", "table"),
    [
        (0.0, [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1]]),
        (1.0, [[0, 0, 0], [1, 0, 0], [2, 1, 0], [3, 2, 1]]),
        (0.75, [[0, 0, 0], [1, 0, 0], [1.75, 1, 0], [1.75 + 0.75**2, 1.75, 1]]),
    ],
    ids=["table 3", "table 4", "table 5"],
)
def test_the_papers_tables(momentum, table):
    columns = walk_encoding(YEARS, momentum=momentum, centre=False, scale=False)
    assert list(columns.index) == YEARS
    assert list(columns.columns) == YEARS[1:]
    np.testing.assert_allclose(columns, table)


@pytest.mark.parametrize("momentum", [0, 0.25, 0.9, 1])
def test_columns_sum_to_zero_and_their_squared_changes_to_the_credibility(momentum):
    columns = walk_encoding(12, momentum=momentum, relative_credibility=2)
    np.testing.assert_allclose(columns.sum(), 0, atol=1e-12)
    np.testing.assert_allclose((columns.diff() ** 2).sum(), 4)


@pytest.mark.parametrize(("years", "divisor"), [(10, 3), (26, 5)])
def test_drift_has_the_divisors_of_section_5(years, divisor):
    np.testing.assert_allclose(
        drift_encoding(years), (np.arange(years) - (years - 1) / 2) / divisor
    )


def test_reversion_fades_a_step_and_ends_as_a_factor():
    raw = {"centre": False, "scale": False}
    np.testing.assert_allclose(walk_encoding(YEARS, reversion=0.5, **raw)[2014], [0, 1, 0.5, 0.25])
    np.testing.assert_allclose(walk_encoding(4, reversion=1, **raw), np.eye(4))


@pytest.mark.parametrize(
    "arguments",
    [{"periods": 1}, {"periods": [1, 1]}, {"momentum": 1.5}, {"relative_credibility": -1}],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        walk_encoding(**{"periods": 5, **arguments})
