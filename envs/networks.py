"""Problems with several decisions at once, each with the rule that its field uses.

They are plain models with no hints, scored by the long-run cost of a period.
"""

import math
from abc import abstractmethod

import numpy as np
from gymnasium import spaces
from scipy.special import ndtri

from falp.envs.core import Array, Model
from falp.envs.core.names import numbered
from falp.utils import checks

MAX_SIZE = 1000  # This limits the sites of a network, and the periods of a lead time.


class RuledModel(Model):
    """A model with one start, and a simple rule to measure other policies against."""

    start: Array
    levels: Array  # a first guess at the rule's parameters; empty if it has none

    @abstractmethod
    def rule(self, states: Array, levels: Array) -> Array:
        """The usual policy's actions, before they are held to the action space."""

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.tile(self.start, (count, 1)).astype(float)


class Network(RuledModel):
    discount = 0.99

    @abstractmethod
    def move(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        """The next states and the costs."""

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        following, costs = self.move(states, actions, noise)
        return following, -costs, np.zeros(len(states), dtype=bool)


class _Sites(Network):
    """Sites that each have `lead_time` state entries: the stock, and then what is in transit."""

    def _set_sites(self, flows: Array, lead_time: int, backlog: float) -> None:
        """`flows` are the sites' mean demands. The first may owe `backlog` periods' worth."""
        self.lead_time, self.start = lead_time, np.repeat(flows, lead_time)
        self._low, self._high = 0 * self.start, 4 * self.start
        self._low[0], self._high[::lead_time] = -backlog * flows[0], 12 * flows
        self.observation_space = spaces.Box(np.float32(self._low), np.float32(self._high))
        self.action_space = spaces.Box(np.float32(0 * flows), np.float32(4 * flows))

    def _name_sites(self, sites: list[str]) -> None:
        places = ["stock", *(f"arrives in {wait}" for wait in range(1, self.lead_time))]
        self.state_names = [f"{site}: {place}" for site in sites for place in places]
        self.action_names = [f"{site}: order" for site in sites]

    def _by_site(self, states: Array) -> Array:
        return states.reshape(len(states), -1, self.lead_time)

    def _advanced(self, states: Array, kept: Array, shipped: Array) -> Array:
        lanes = np.concatenate([self._by_site(states)[:, :, 1:], shipped[:, :, None]], axis=2)
        lanes[:, :, 0] += kept
        return np.clip(lanes.reshape(states.shape), self._low, self._high)


class Chain(_Sites):
    """Stages in series, the shop first. Each orders from the next, and the last from outside.

    Unmet demand waits. Echelon base-stock is optimal (Clark and Scarf, 1960).
    """

    def __init__(self, stages: int = 4, lead_time: int = 2, backlog_cost: float = 12.0) -> None:
        stages = checks.whole("stages", stages, 1, MAX_SIZE)
        lead_time = checks.whole("lead_time", lead_time, 1, MAX_SIZE)
        self.backlog_cost = checks.number("backlog_cost", backlog_cost, 0)
        self._set_sites(np.full(stages, 10.0), lead_time, backlog=8)
        self._name_sites(numbered("stage", stages))
        self.holding_costs = 0.5 ** np.arange(stages)
        self.levels = 10.0 * (lead_time * np.arange(1, stages + 1) + 2)

    def noise(self, uniform: Array) -> Array:
        return np.maximum(10 + 3 * ndtri(uniform), 0)

    def move(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        stock, shipped = self._by_site(states)[:, :, 0], actions.copy()
        shipped[:, :-1] = np.minimum(actions[:, :-1], stock[:, 1:])
        kept = stock - np.hstack([noise, shipped[:, :-1]])
        costs = kept.clip(0) @ self.holding_costs - self.backlog_cost * kept[:, 0].clip(None, 0)
        return self._advanced(states, kept, shipped), costs

    def rule(self, states: Array, levels: Array) -> Array:
        return levels - self._by_site(states).sum(axis=2).cumsum(axis=1)


class Warehouse(_Sites):
    """Stores that lose unmet demand, and last the warehouse, which rations them in proportion.

    The rule is echelon base-stock: a level for each store, and one for the whole system.
    """

    def __init__(self, stores: int = 5, lead_time: int = 2, lost_sale_cost: float = 9.0) -> None:
        stores = checks.whole("stores", stores, 1, MAX_SIZE)
        lead_time = checks.whole("lead_time", lead_time, 1, MAX_SIZE)
        self.lost_sale_cost = checks.number("lost_sale_cost", lost_sale_cost, 0)
        self.means, self.noise_dim = np.linspace(3, 9, stores), stores
        self._set_sites(np.append(self.means, self.means.sum()), lead_time, backlog=0)
        self._name_sites([*numbered("store", stores), "warehouse"])
        covers = self.means * (lead_time + 1.7)
        self.levels = np.append(covers, covers.sum() + lead_time * self.means.sum())

    def noise(self, uniform: Array) -> Array:
        return np.maximum(self.means * (1 + 0.35 * ndtri(uniform)), 0)

    def move(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        stock, shipped = self._by_site(states)[:, :, 0], actions.copy()
        asked = actions[:, :-1].sum(axis=1, keepdims=True)
        shipped[:, :-1] *= np.minimum(stock[:, -1:] / np.maximum(asked, 1e-12), 1)
        wanted = np.column_stack([noise, shipped[:, :-1].sum(axis=1)])
        kept, lost = (stock - wanted).clip(0), (wanted - stock)[:, :-1].clip(0)
        costs = (
            kept[:, :-1].sum(axis=1) + 0.3 * kept[:, -1] + self.lost_sale_cost * lost.sum(axis=1)
        )
        return self._advanced(states, kept, shipped), costs

    def rule(self, states: Array, levels: Array) -> Array:
        positions = self._by_site(states).sum(axis=2)
        return levels - np.column_stack([positions[:, :-1], positions.sum(axis=1)])


class DualSourcing(Network):
    """Whole units from a dear supplier at once, or from a cheap one after `lead_time` periods.

    The state is the net stock, and then the slow orders under way. The rule is the capped dual
    index (Sun and Van Mieghem, 2019).
    """

    def __init__(self, lead_time: int = 4, premium: float = 8.0) -> None:
        lead_time = checks.whole("lead_time", lead_time, 1, MAX_SIZE)
        self.premium = checks.number("premium", premium, 0)
        self.start = np.array([6] + [4] * (lead_time - 1))
        self.action_space = spaces.MultiDiscrete([13, 10])
        sizes, lowest = [71] + [10] * (lead_time - 1), [-25] + [0] * (lead_time - 1)
        self.observation_space = spaces.MultiDiscrete(sizes, start=lowest)
        self.levels = np.array([8.0, 5.0 * lead_time + 9, 5.0])
        self.state_names = ["net stock", *(f"arrives in {wait}" for wait in range(1, lead_time))]
        self.action_names = ["fast order", "slow order"]

    def noise_cases(self) -> tuple[Array, Array]:
        demands = np.arange(11)
        return demands, np.array([math.comb(10, demand) for demand in demands]) / 2**10

    def move(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        net = states[:, 0] + actions[:, 0] - noise[:, 0]
        following = np.hstack([states[:, 1:], actions[:, 1:]])
        following[:, 0] = np.clip(net + following[:, 0], -25, 45)
        return following, self.premium * actions[:, 0] + 2 * net.clip(0) - 40 * net.clip(None, 0)

    def rule(self, states: Array, levels: Array) -> Array:
        fast = np.maximum(levels[0] - states[:, 0], 0)
        return np.column_stack([fast, np.minimum(levels[1] - states.sum(axis=1) - fast, levels[2])])


class ReentrantLine(Network):
    """Jobs pass two machines in turn, three times over, so each machine chooses among three queues.

    A period is one event of the uniformised chain, and costs the number of jobs. A machine whose
    chosen queue is empty serves its latest other one. The rule is last buffer, first served.
    """

    discount, levels, start = 0.999, np.empty(0), np.zeros(6)
    observation_space = spaces.MultiDiscrete([60] * 6)
    action_space = spaces.MultiDiscrete([3, 3])
    state_names = tuple(numbered("queue", 6))
    action_names = ("machine 1's choice", "machine 2's choice")
    _RATES = np.array([0.5, 0.25, 0.25, 1.0, 0.5, 1 / 3, 0.105])  # the services, and then arrivals

    def noise_cases(self) -> tuple[Array, Array]:
        return np.arange(7), self._RATES / self._RATES.sum()

    def move(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        event, every = noise[:, 0].astype(int), np.arange(len(states))
        machine = event % 2
        waiting = states.reshape(-1, 3, 2)[every, :, machine] > 0
        chosen = np.arange(3) == actions[every, machine, None]
        served = (waiting * (np.arange(1, 4) + 3 * chosen)).argmax(axis=1)
        done = waiting.any(axis=1) & (2 * served + machine == event)
        leaves, joins = np.arange(6) == event[:, None], np.arange(6) == (event[:, None] + 1) % 7
        change = joins * (done | (event == 6))[:, None] - 1.0 * leaves * done[:, None]
        return np.minimum(states + change, 59), states.sum(axis=1)

    def rule(self, states: Array, levels: Array) -> Array:
        return np.full((len(states), 2), 2.0)


NETWORKS: dict[str, type[Network]] = {
    "chain-4": Chain,
    "warehouse-5": Warehouse,
    "dual-sourcing": DualSourcing,
    "reentrant-6": ReentrantLine,
}
