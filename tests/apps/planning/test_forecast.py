import numpy as np
import pandas as pd
import pytest

from falp.apps.planning.forecast import Forecaster
from falp.apps.planning.history import History

WEEK = np.array([0.7, 0.8, 0.8, 1.0, 1.3, 1.6, 0.8])
DAYS = pd.date_range("2025-01-06", periods=700)


def history(sales):
    return History.of(pd.Series(sales, DAYS[: len(sales)]), "series", [])


def poisson_sales(seed, level=40):
    return np.random.default_rng(seed).poisson(level * WEEK[DAYS.day_of_week]).astype(float)


def level(forecaster, past):
    return forecaster.levels(forecaster.demands(past))[-1]


@pytest.mark.parametrize("seed", range(3))
def test_it_recovers_the_level_the_week_and_the_spread(seed):
    past = history(poisson_sales(seed))
    forecaster = Forecaster.fitted(past, lead_time=1)
    assert forecaster.factors == pytest.approx(WEEK, abs=0.07)
    assert level(forecaster, past) == pytest.approx(40, rel=0.08)
    saturday = forecaster.demand(40 * forecaster.factors[5])
    assert (saturday.mean(), saturday.std()) == pytest.approx((64, 8), rel=0.15)


def test_a_level_uses_no_later_day():
    sales = poisson_sales(0)
    forecaster = Forecaster.fitted(history(sales), 1)
    whole, start = (forecaster.levels(history(each)) for each in (sales, sales[:300]))
    assert whole[:300] == pytest.approx(start)


def test_one_freak_day_is_ignored_but_a_lasting_shift_is_followed():
    sales = poisson_sales(0)
    forecaster = Forecaster.fitted(history(sales), 1)
    freak, shifted = sales.copy(), sales.copy()
    freak[-3] *= 50
    shifted[-14:] *= 2
    assert level(forecaster, history(freak)) < 48
    assert level(forecaster, history(shifted)) > 65


def test_a_slow_seller_gets_whole_demands_with_poissons_chance_of_none():
    forecaster = Forecaster.fitted(history(poisson_sales(0, level=1)), 1)
    demands = forecaster.demand(1.0)
    assert (demands % 1 == 0).all() and (demands == 0).mean() == pytest.approx(np.exp(-1), abs=0.06)
