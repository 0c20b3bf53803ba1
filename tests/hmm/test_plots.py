import numpy as np
import pytest
from matplotlib.figure import Figure

import claimzoo as cz
from claimzoo.plotting import png
from enumeration import FULL, MODELS, given, small_panel


@pytest.mark.parametrize("name", ["full", "counts", "one state"])
def test_every_picture_of_a_point_fit_draws(name):
    _, fit, _ = given(MODELS[name])
    for kind in fit.plots:
        assert png(fit.plot(kind)).startswith(b"\x89PNG")


def test_the_default_picture_shows_the_data_on_its_own_calendar(istanbul_nuts, istanbul):
    figure = istanbul_nuts.plot()
    assert isinstance(figure, Figure)
    counts, amounts = figure.axes
    assert list(counts.lines[0].get_ydata()) == list(istanbul.claim_count)
    assert amounts.xaxis.get_major_formatter()(12, 0) == "2008-01"
    assert amounts.yaxis.get_major_formatter()(4.5e7, 0) == "45M"


def test_state_densities_integrate_to_one(istanbul_nuts):
    for axes in istanbul_nuts.plot("densities").axes:
        x, density = axes.lines[-1].get_data()
        assert np.trapezoid(density, x) == pytest.approx(1, abs=0.02)


def test_a_dollar_in_a_name_is_not_mathematics():
    table = small_panel(0).rename(columns={"cost": r"$ cost \x $"}).query("n > 0")
    fit = cz.HMM(amount=cz.Gamma(r"$ cost \x $"), states=1).fit(table, "em")
    for kind in fit.plots:
        assert png(fit.plot(kind))


def test_unknown_pictures_and_policies_list_the_valid_ones():
    _, fit, _ = given(FULL)
    with pytest.raises(ValueError, match="Did you mean 'forecast'"):
        fit.plot("forcast")
    with pytest.raises(ValueError, match=r"policy='p9' was not fitted.*'p0'"):
        fit.plot("history", policy="p9")
    assert fit.plot("history", policy="p1").axes[0].get_title("left").startswith("policy p1")
