"""The agents that the command line can name, as `name` or `name(option=value, ...)`."""

import importlib
import importlib.util
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.adaptive.exact import ExactSolve
from falp.agents.adaptive.lp import GuidedLP
from falp.agents.adaptive.method import AdaptivePlan, Method
from falp.agents.adaptive.pipeline import GENERALISTS, Pipeline
from falp.agents.baselines.base_stock import BaseStock
from falp.agents.baselines.exact import Exact
from falp.agents.baselines.features import lns_features, lsm_features
from falp.agents.baselines.inventory_dp import MAX_ENTRIES
from falp.agents.baselines.lsm import LSM
from falp.agents.convex.agent import SDDP
from falp.agents.core.fit import Fit
from falp.agents.core.training import Job
from falp.agents.coupled.model import Coupled
from falp.agents.falp import FALP
from falp.agents.policy_guided import PolicyGuidedFALP
from falp.agents.self_guided import SelfGuidedFALP
from falp.agents.simulation.stepping import Stepped
from falp.apps.text import parse_value
from falp.benchmarks.problems import imported
from falp.benchmarks.referenced import Referenced
from falp.benchmarks.rules import FieldOptimum, FieldRule, Myopic, ReferencePolicy
from falp.envs.adapters.resolve import problem_of
from falp.envs.convex.model import ConvexModel
from falp.envs.core import Array, Problem
from falp.envs.core.problem import as_given
from falp.envs.fields import Field
from falp.envs.hydro_thermal import HydroThermal
from falp.envs.inventory.model import InventoryModel
from falp.envs.networks import RuledModel
from falp.envs.option import OptionModel
from falp.utils import checks

_DROPPED = {re.sub("[ -]", "_", each.name.lower()): {each.name} for each in GENERALISTS}
_DROPPED["polish"] = {each.name for each in GENERALISTS} - {GuidedLP.name}
INGREDIENTS = (*_DROPPED, "keep_best")
SB3_AGENTS = ("ppo", "sac", "dqn")
LEARNERS = ("adaptive", "falp", "self-guided", "policy-guided")  # they take the option steps=
_PAPER_AGENTS = ("falp", "self-guided", "policy-guided", "lns")  # they take the option paper=true
INSTALL_BASELINES = 'in a clone of falp, run: pip install ".[baselines]"  (extra falp[baselines])'


@dataclass(eq=False, kw_only=True)
class Ablated(AdaptiveFALP):
    without: str = "polish"  # everything but an LP

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("without", self.without, INGREDIENTS)

    def _methods(self, job: Job) -> list[Method]:
        dropped = _DROPPED.get(self.without, set())
        methods = [method for method in super()._methods(job) if method.name not in dropped]
        approximate = any(not isinstance(method, ExactSolve) for method in methods)
        return methods if approximate else [*methods, GuidedLP()]

    def _algorithm(self, job: Job, plan: AdaptivePlan, fit: Fit[Any, Any] | None) -> Pipeline:
        pipeline = super()._algorithm(job, plan, fit)
        if self.without == "keep_best":
            pipeline.selects = False
        return pipeline


class Entry(NamedTuple):
    make: Any
    description: str
    takes: Callable[[Problem | Stepped], bool] = lambda setting: True


def _only(*kinds: type) -> Callable[[Problem | Stepped], bool]:
    return lambda setting: isinstance(setting, Problem) and isinstance(as_given(setting), kinds)


def _not_convex(setting: Problem | Stepped) -> bool:
    return not _only(ConvexModel)(setting)


_inventory, _option = _only(InventoryModel), _only(OptionModel)


ROSTER = {
    "adaptive": Entry(AdaptiveFALP, "AdaptiveFALP, the recommended agent"),
    "falp": Entry(FALP, "FALP, the paper's sampled LP", _not_convex),
    "self-guided": Entry(SelfGuidedFALP, "self-guided FALP (algorithm 2)", _not_convex),
    "policy-guided": Entry(PolicyGuidedFALP, "policy-guided FALP (algorithm 1)", _not_convex),
    "sddp": Entry(SDDP, "dual dynamic programming; convex models", _only(ConvexModel)),
    "ablated": Entry(Ablated, "AdaptiveFALP less one part, as in ablated(without=actor_critic)"),
    "lns": Entry(FALP, "the ALP on hinge features; inventory", _inventory),
    "alp-dfm": Entry(FALP, "the ALP on LSM's features; options", _option),
    "base-stock": Entry(BaseStock, "the best order-up-to level; inventory", _inventory),
    "lsm": Entry(LSM, "least-squares Monte Carlo; options", _option),
    "rule": Entry(
        FieldRule,
        "the field's usual policy, tuned; networks, fields, applied and convex",
        _only(RuledModel, HydroThermal, Referenced),
    ),
    "optimal": Entry(FieldOptimum, "the known optimal policy; fields", _only(Field)),
    "reference": Entry(
        ReferencePolicy,
        "an optimal or near-optimal policy; applied, and most of convex",
        _only(Referenced),
    ),
    "myopic": Entry(
        Myopic,
        "the best reward over two periods; coupled problems",
        _only(Coupled),
    ),
    "exact": Entry(
        Exact,
        "dynamic programming; inventory that is small enough",
        lambda setting: _inventory(setting) and setting.state_rows.size <= MAX_ENTRIES,
    ),
    "ppo": Entry(None, "stable-baselines3 PPO"),
    "sac": Entry(
        None, "stable-baselines3 SAC; continuous actions", lambda s: not s.action_rows.integer
    ),
    "dqn": Entry(
        None,
        "stable-baselines3 DQN; options, or inventory with integer_orders=true",
        lambda setting: setting.action_rows.scalar,
    ),
}
_FEATURES = {"lns": lns_features, "alp-dfm": lsm_features}


def split_list(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts if part.strip()]


def parse_assignments(assignments: list[str], name: str) -> dict[str, Any]:
    pairs = [assignment.partition("=") for assignment in assignments]
    for key, equals, _ in pairs:
        if not equals:
            raise ValueError(f"{name} takes name=value; got {key!r}")
    return {key.strip(): parse_value(value) for key, _, value in pairs}


def parse_agent(spec: str) -> tuple[str, dict[str, Any]]:
    call = re.fullmatch(r"([^()]+)\((.*)\)", spec)
    name, options = (call[1], split_list(call[2])) if call else (spec, [])
    if ":" not in name:
        name = checks.choice("agent", name, ROSTER)
    return name, parse_assignments(options, f"agent {name}")


def takes(spec: str, setting: Problem | Stepped) -> bool:
    name, _ = parse_agent(spec)
    return name not in ROSTER or ROSTER[name].takes(setting)


def sb3_installed() -> bool:
    try:
        return importlib.util.find_spec("stable_baselines3") is not None
    except ImportError:
        return False


def make_agent(spec: str, env: Any, seed: int, steps: Any) -> Any:
    name, options = parse_agent(spec)
    if name in SB3_AGENTS:
        from falp.benchmarks.sb3 import SB3Agent

        return SB3Agent(name.upper(), **{"steps": steps, "seed": seed} | options)
    make = ROSTER[name].make if name in ROSTER else imported(name, "Agent")
    if name in LEARNERS:
        options.pop("steps", None)  # it goes to fit
    if name in _PAPER_AGENTS and options.get("paper"):
        model = problem_of(env).model
        if isinstance(model, InventoryModel):
            options.setdefault("constraints", partial(_box_states, model))
    if name in _FEATURES:
        options["features"] = _FEATURES[name](env)
    if name == "alp-dfm":
        # The paper's joint LP: date by date, so few features overshoot more at every step.
        options = {"joint": True, "relevance": "initial", "n_constraints": 55_000} | options
    if "seed" in checks.parameters_of(make):
        options.setdefault("seed", seed)
    return make(**options)


def check_agent(spec: str) -> None:
    """Refuse now what would otherwise fail in every cell."""
    name, options = parse_agent(spec)
    if name in SB3_AGENTS:
        if not sb3_installed():
            raise ValueError(f"Agent {name} needs stable-baselines3: {INSTALL_BASELINES}")
    elif name in ROSTER:
        if name in LEARNERS:
            checks.optional_whole(f"{name} option steps", options.pop("steps", None), 2)
        for option in options:
            checks.choice(f"{name} option", option, checks.parameters_of(ROSTER[name].make))
        ROSTER[name].make(**options)
    else:
        imported(name, "Agent")


def _box_states(model: InventoryModel, count: int, rng: np.random.Generator) -> Array:
    """Uniform on the paper's box, whose first entry stops at minus the largest backlog."""
    low = np.zeros(model.state_rows.size)
    low[0] = -model.max_backlog
    return rng.uniform(low, model.max_order, (count, len(low)))
