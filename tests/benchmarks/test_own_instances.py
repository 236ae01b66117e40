import numpy as np
import pandas as pd
import pytest
from problems import Shelf, table_values
from scipy import stats

import falp
from falp.agents.adaptive.constant import _tuned
from falp.agents.core.streams import Purpose
from falp.agents.policies.constant import Constant, scanned_constant
from falp.agents.simulation.rollouts import long_run_means
from falp.apps.cli.main import main
from falp.benchmarks.rules import FieldRule
from falp.envs.core import describe
from falp.envs.networks import NETWORKS, Chain

SMALL_FALP = "falp(n_features=20,n_constraints=2000)"


def benchmark(out, instance, agents, *more):
    flags = ["--instances", instance, "--agents", agents, "--episodes", "20", "--out", str(out)]
    return main(["benchmark", *flags, "--no-bounds", *more])


@pytest.mark.quality
def test_a_users_model_is_compared_with_ppo_within_its_limits(tmp_path):
    agents = "adaptive,ppo(n_steps=16,steps=256)"
    assert benchmark(tmp_path, "problems:Shelf", agents, "--set", "top=5") == 0
    ours, ppo = pd.read_csv(tmp_path / "results.csv")["mean"]
    assert ppo <= ours == pytest.approx(table_values(Shelf(5).as_table(100), 0.95)[0], rel=0.15)
    assert "problems:Shelf (top=5)" in (tmp_path / "report.html").read_text()


@pytest.mark.quality
def test_a_users_environment_with_no_model_is_learned_from_steps(tmp_path):
    assert benchmark(tmp_path, "bench_agents:pole", SMALL_FALP, "--steps", "300") == 0
    assert pd.read_csv(tmp_path / "results.csv")["steps"].tolist() == [300]


@pytest.mark.parametrize(
    ("instance", "message"),
    [
        ("problems:Nothing", "cannot be imported"),
        ("problems:SMALL", "must be a class or a function"),
        ("problems:Constant", "Give each argument a default"),
        ("problems:Bumps", "must give a falp.Model"),
    ],
)
def test_a_bad_instance_is_refused_by_name(instance, message, tmp_path, capsys):
    assert benchmark(tmp_path, instance, SMALL_FALP) == 2
    assert message in capsys.readouterr().err


def cost_against_the_best_constant(name, tune):
    """The long-run cost of the network's rule, as a share of the best constant action's."""
    model = falp.check_model(NETWORKS[name]())
    problem = describe(model)
    rng = np.random.default_rng(0)
    action = scanned_constant(problem, rng).action
    if tune:
        action = _tuned(problem, action, 1, rng)

    def cost(decide):
        return -long_run_means(decide, problem, 20, 1000, 0, Purpose.EVALUATION).mean

    rule = cost(lambda states: problem.action_rows.nearest(model.rule(states, model.levels)))
    return rule / cost(Constant(problem, action).decide)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NETWORKS if name != "reentrant-6"])
def test_each_supply_network_is_a_valid_model_whose_rule_beats_the_best_constant_order(name):
    assert cost_against_the_best_constant(name, tune=True) < 0.75


@pytest.mark.slow
def test_the_reentrant_lines_rule_is_as_good_as_the_best_fixed_priority():
    assert cost_against_the_best_constant("reentrant-6", tune=False) < 1.1


def test_a_chain_of_one_stage_gets_the_newsvendors_level():
    rule = FieldRule().fit(Chain(stages=1))
    assert rule.levels.item() == pytest.approx(stats.norm(30, 27**0.5).ppf(12 / 13), abs=0.6)
