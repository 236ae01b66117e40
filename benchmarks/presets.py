"""Named grids: the paper's tables and figure, and the results that the docs publish."""

from typing import NamedTuple

from falp.benchmarks.grid import Grid
from falp.benchmarks.problems import expand, is_inventory

_ONE_OF_EACH = ["3d-1", "5d-1", "10d-3", "j8-100"]
_INVENTORY = ["3d", "5d", "10d"]
_FALP, _GUIDED = "falp(paper=true)", "self-guided(paper=true)"
_PRECISE = 400_000
_UNEQUAL = {"volatility": [0.15, 0.17, 0.19, 0.21, 0.23, 0.25, 0.27, 0.29], "correlation": 0.2}


class Preset(NamedTuple):
    description: str
    grids: list[Grid]


def _published(instances: list[str], seeds: int) -> list[Grid]:
    """As in the paper, hinge features are for 3-D and policy guidance is for inventory."""
    grids = []
    for instance in expand(instances):
        if not is_inventory(instance):
            agents, bounds = ["alp-dfm", "lsm"], ["adaptive"]
        else:
            agents = ["policy-guided", *["lns"] * instance.startswith("3d"), "base-stock", "exact"]
            bounds = ["adaptive", "self-guided"]
        agents = ["adaptive", "falp", "self-guided", *agents, "ppo"]
        grids.append(Grid([instance], agents, seeds, bounds=tuple(bounds)))
    return grids


def _from_steps(instance: str, steps: int, off_policy: str, ppo: str, *more: str) -> Grid:
    ours = [f"{agent}(steps={steps})" for agent in ("adaptive", "self-guided")]
    rivals = [off_policy, f"ppo({ppo})", f"ppo({ppo},steps={10 * steps})"]
    return Grid([instance], [*ours, *rivals, *more], steps=steps)


def _without(*ingredients: str) -> list[str]:
    return ["adaptive", *(f"ablated(without={name})" for name in ingredients)]


PRESETS = {
    "table2": Preset(
        "3-D inventory: hinge features against FALP",
        [Grid(["3d"], ["lns", _FALP, "exact"], bounds=(_FALP,))],
    ),
    "table3": Preset(
        "5-D inventory: FALP, policy-guided and self-guided",
        [Grid(["5d"], [_FALP, "policy-guided(paper=true)", _GUIDED, "exact"], bounds=(_FALP,))],
    ),
    "table4": Preset(
        "10-D inventory: FALP with 600 and 1,000 features, and self-guided",
        [Grid(["10d"], [_FALP, "falp(paper=true,n_features=1000)", _GUIDED], bounds=(_FALP,))],
    ),
    "table5": Preset(
        "options: LSM, the ALP on its features, FALP and self-guided",
        [Grid(["options"], ["lsm", "alp-dfm", _FALP, _GUIDED], bounds=(_GUIDED,))],
    ),
    "figure1": Preset(
        "gap by iteration of self-guided FALP on two 10-D instances",
        [Grid(["10d-4", "10d-3"], [_GUIDED], bounds=(_GUIDED,))],
    ),
    "steps": Preset(
        "from steps alone: our agents, SAC or DQN, and PPO with as many and ten times as many",
        [
            _from_steps("CartPole-v1", 20_000, "dqn", "n_steps=32,n_epochs=20,gae_lambda=0.8"),
            _from_steps("Pendulum-v1", 20_000, "sac", "discount=0.9"),
            _from_steps("Acrobot-v1", 50_000, "dqn", "n_steps=128"),
            _from_steps("3d-1", 50_000, "sac(gradient_steps=4)", "n_steps=64", "exact"),
            _from_steps("5d-1", 50_000, "sac(gradient_steps=4)", "n_steps=64", "exact"),
        ],
    ),
    "test-beds": Preset(
        "perishables and lost sales: AdaptiveFALP, its approximate path alone, and base-stock",
        [Grid(["perishables", "lost-sales"], ["adaptive", "adaptive(exact=false)", "base-stock"])],
    ),
    "published": Preset(
        "all 33 instances, and one of each group with five seeds",
        _published([*_INVENTORY, "options"], 1) + _published(_ONE_OF_EACH, 5),
    ),
    "adaptive": Preset(
        "AdaptiveFALP with three seeds against the optimum, base-stock and published prices",
        [
            Grid(_INVENTORY, ["adaptive"], 3, bounds=("adaptive",)),
            Grid(_INVENTORY, ["base-stock", "exact"]),
            Grid(["options-53", "max-call"], ["adaptive"], 3, _PRECISE, bounds=("adaptive",)),
            Grid(["options-53"], ["lsm"], 1, _PRECISE),
        ],
    ),
    "ablation": Preset(
        "AdaptiveFALP with each ingredient left out",
        [
            Grid(
                ["3d-3", "5d-1", "10d-3"],
                _without("lp", "aligned", "actor_critic", "policy_iteration", "keep_best"),
                bounds=("adaptive",),
            ),
            Grid(["j8-100"], _without("aligned"), 1, _PRECISE // 2, overrides=_UNEQUAL),
        ],
    ),
}
