import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import claimzoo as cz


def test_it_is_a_normal_whose_weight_has_a_gamma_factor():
    def joint(factor):
        return stats.norm.pdf(3.0, 1.0, 0.5 / np.sqrt(4 * factor)) * stats.gamma.pdf(
            factor, 2.5, scale=0.4
        )

    density = cz.StudentT("y", df=5).distribution(1.0, 0.5, 4.0).pdf(3.0)
    assert density == pytest.approx(integrate.quad(joint, 0, np.inf)[0])


@pytest.mark.parametrize("df", [1, 0, np.inf, "4"])
def test_it_needs_a_mean(df):
    with pytest.raises(ValueError, match="df must be a finite number above 1"):
        cz.StudentT("y", df=df)


def test_a_zero_weight_is_refused_only_where_it_is_needed():
    response, frame = cz.StudentT("y", weights="w"), pd.DataFrame({"w": [2.0, 0.0]})
    assert response.read_volumes(frame, np.array([True, False]))[1][0] == 2
    with pytest.raises(cz.DataError, match="'w' is zero in row 1"):
        response.read_volumes(frame, np.array([True, True]))
