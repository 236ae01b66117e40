import numpy as np
import pytest
from problems import inventory

from falp.agents.features.basis import Coordinates
from falp.agents.features.recipe import across_regimes
from falp.agents.simulation.states import visited_states
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import random_actions


def test_only_the_weekday_is_a_regime_even_where_stock_has_few_values():
    week = [[day, day + 1] for day in range(7)]
    problem = problem_of(inventory(demand_cycle=week, max_order=6, integer_orders=True))
    rng = np.random.default_rng(0)
    states = visited_states(problem, lambda states: random_actions(problem, states, rng), 1000, rng)
    coordinates = Coordinates.standardised(problem, states)
    parameters = across_regimes(np.zeros((200, coordinates.size + 1)), coordinates, states, rng)
    phases = coordinates(states[0] + np.eye(4)) - coordinates(states[:1])
    turns = np.abs(phases @ parameters[:, 1:].T).max(axis=1)
    assert turns == pytest.approx([0, 0, 0, np.pi], abs=0.2)
