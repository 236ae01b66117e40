"""Convex models for the tests, and their extensive form as an independent answer."""

import cvxpy as cp
import numpy as np
from gymnasium import spaces

import falp


def box(low, high):
    return spaces.Box(np.array(low, float), np.array(high, float), dtype=np.float64)


def edited(model, **members):
    return type(type(model).__name__, (type(model),), members)()


class Tank(falp.ConvexModel):
    """Water meets a demand of 4, and what is missing is bought at a price that rises by date."""

    stock_space, start, discount, horizon = box([0], [6]), [3], 0.9, 3

    def scenarios(self, date, regime):
        return [[0], [5]], [0.6, 0.4]

    def period(self, stock, noise, date, regime):
        used, bought, spilt = (cp.Variable(nonneg=True) for _ in range(3))
        decisions = {"used": used, "bought": bought, "spilt": spilt}
        following = stock + noise - used - spilt
        return falp.Period(decisions, following, -(1 + 2 * date) * bought, [used + bought == 4])


class Drawn(falp.ConvexModel):
    """A random plan of production, with every way in which noise may enter.

    `units` multiply the stock, what is made, and money, and leave the problem itself unchanged.
    """

    discount, horizon = 0.95, 3

    def __init__(self, seed, curve=None, whole=False, units=(1, 1, 1), room=8):
        rng, self.curve, self.whole, self.units = np.random.default_rng(seed), curve, whole, units
        self.size, self.regimes = size, regimes = rng.integers(1, 3, 2).tolist()
        self.stock_space = box([0] * size, [room * units[0]] * size)
        self.start = rng.uniform(0, 4, size) * units[0]
        self.moves = rng.dirichlet(np.ones(regimes), regimes)
        # A row of noise has a demand, a share of the stock that keeps, and a price.
        self.noise = rng.uniform([0, 0.5, 1], [5, 1, 3], (3, regimes, 2, 3))
        self.chances = rng.dirichlet([0.7, 0.7], (3, regimes))
        self.yields, self.costs = rng.uniform(0.3, 1, (size, 2)), rng.uniform(0.5, 2, 2)

    def scenarios(self, date, regime):
        return self.noise[date, regime], self.chances[date, regime]

    def regime_chances(self, date, regime):
        return self.moves[regime]

    def period(self, stock, noise, date, regime):
        made, sold = cp.Variable(2, integer=self.whole), cp.Variable(self.size, nonneg=True)
        amounts, served = made / self.units[1], cp.sum(sold)
        following = noise[1] * stock + self.units[0] * (self.yields @ amounts - sold)
        reward = 2 * noise[2] * served - self.costs @ amounts - 3 * cp.pos(noise[0] - 2 * served)
        if self.curve == "square":
            reward -= noise[2] * cp.sum_squares(amounts) / 2
        if self.curve == "cones":
            reward += cp.log(1 + served) - cp.norm(amounts - 1)
        if self.curve == "product of noises":
            reward -= noise[2] * cp.abs(served - noise[0] * noise[1])
        rules = [made >= 0, cp.sum(amounts) <= 2.5 + date, served <= noise[0]]
        return falp.Period({"made": made, "sold": sold}, following, self.units[2] * reward, rules)


def extensive_form(model, start=None, first=None):
    """The best return, from one program for the whole tree. `first` fixes the first noise."""
    rules, space = [], model.stock_space

    def subtree(stock, date, regime):
        total = 0
        scenarios = ([first], [1]) if first and not date else model.scenarios(date, regime)
        for noise, chance in zip(*scenarios, strict=True):
            period = model.period(stock, cp.Constant(np.array(noise, float)), date, regime)
            following = cp.Variable(space.shape, bounds=[space.low, space.high])
            rules.extend([*period.constraints, following == period.following])
            total += chance * period.reward
            if date + 1 < model.horizon:
                moves = model.regime_chances(date, regime) if model.regimes > 1 else [1]
                later = sum(p * subtree(following, date + 1, r) for r, p in enumerate(moves))
                total += chance * model.discount * later
        return total

    start = cp.Constant(np.array(model.start if start is None else start, float))
    objective = cp.Maximize(subtree(start, 0, model.start_regime))
    problem = cp.Problem(objective, rules)
    return problem.solve("HIGHS" if problem.is_mixed_integer() else "CLARABEL")


def exact_return(model, agent, stock=None, date=0, regime=0):
    """What the agent earns over the whole tree, by CVXPY's own arithmetic."""
    if date == model.horizon:
        return 0.0
    stock, total = np.array(model.start if stock is None else stock, float), 0.0
    for noise, chance in zip(*model.scenarios(date, regime), strict=True):
        period = model.period(cp.Constant(stock), cp.Constant(noise), date, regime)
        for name, value in agent.decisions([*stock, *noise, regime, date]).items():
            period.decisions[name].value = value
        assert all(np.max(rule.violation()) < 1e-5 for rule in period.constraints)
        following = period.following.value.clip(model.stock_space.low, model.stock_space.high)
        assert np.allclose(following, period.following.value, atol=1e-6 * (1 + stock.max()))
        moves = model.regime_chances(date, regime) if model.regimes > 1 else [1]
        later = [exact_return(model, agent, following, date + 1, r) for r in range(len(moves))]
        total += chance * (period.reward.value + model.discount * np.dot(moves, later))
    return total
