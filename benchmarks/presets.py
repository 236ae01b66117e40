"""Named grids: the paper's tables and figure, and the results that the docs publish."""

from typing import NamedTuple

from falp.benchmarks.grid import Grid

_ONE_OF_EACH = ["3d-1", "5d-1", "10d-3", "j8-100"]
COMPARED = ["3d-1", "3d-4", "5d-1", "5d-4", "10d-1", "10d-4", "j4-100", "j16-100"]
COUPLED_WITH_PPO = ["outreach-20", "delivery-20"]  # with 200 parts it would take half an hour
_INVENTORY = ["3d", "5d", "10d"]
_FALP, _GUIDED = "falp(paper=true)", "self-guided(paper=true)"
_LEARNING = ["adaptive(exact=false)", "self-guided"]
_PRECISE = 400_000
_WIDE = "falp(paper=true,n_features=1000)"
_ALSO_SOLVABLE = ["perish-3-2-fifo", "perish-3-2-mixed", "perish-3-2-lifo"]
_ALSO_SOLVABLE += ["lost-poisson-4-4", "lost-poisson-39-4", "lost-geometric-19-4"]
_INGREDIENTS = ("path_gradient", "actor_critic", "policy_iteration", "keep_best")
_ABLATED = ["adaptive", *(f"ablated(without={name})" for name in _INGREDIENTS)]


class Preset(NamedTuple):
    description: str
    grids: list[Grid]


def _from_steps(instance: str, steps: int, off_policy: str, ppo: str, *more: str) -> Grid:
    ours = [f"{agent}(steps={steps})" for agent in ("adaptive", "self-guided")]
    rivals = [off_policy, f"ppo({ppo})", f"ppo({ppo},steps={10 * steps})"]
    return Grid([instance], [*ours, *rivals, *more], steps=steps)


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
        [Grid(["10d"], [_FALP, _WIDE, _GUIDED], bounds=(_FALP,))],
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
        [
            Grid(["perishables", "lost-sales"], ["adaptive", "base-stock"]),
            Grid(_ALSO_SOLVABLE, ["adaptive(exact=false)"]),
            Grid(["lost-poisson-9-10"], ["ppo"]),
        ],
    ),
    "networks": Preset(
        "several decisions at once: our agents with three seeds, each field's rule and PPO",
        [
            Grid(["networks"], _LEARNING, 3),
            Grid(["networks"], ["ppo", "rule"]),
            Grid(["dual-sourcing"], ["adaptive(exact=true)"]),
        ],
    ),
    "fields": Preset(
        "pricing, reservoirs and trading: our agents, a rule and PPO, beside the optimum",
        [Grid(["fields"], [*_LEARNING, "ppo"], 3), Grid(["fields"], ["rule", "optimal"])],
    ),
    "coupled": Preset(
        "parts that share a limit: prices, a myopic rule and PPO, beside the proved bound",
        [
            Grid(["coupled"], ["adaptive", "self-guided", "myopic"], bounds=("adaptive",)),
            Grid(COUPLED_WITH_PPO, ["ppo"]),
        ],
    ),
    "published": Preset(
        "all 33 instances, with PPO and the paper's own settings on two of each group",
        [
            Grid(
                ["all"],
                ["adaptive", "self-guided", "falp", "base-stock", "lsm", "exact"],
                bounds=("adaptive",),
            ),
            Grid(COMPARED, ["ppo", _FALP]),
            Grid(COMPARED[:6], ["policy-guided"]),
            Grid(COMPARED[:2], ["lns"]),
            Grid(COMPARED[2:4], ["policy-guided(paper=true)", _GUIDED]),
            Grid(COMPARED[4:6], [_WIDE, _GUIDED]),
            Grid(COMPARED[6:], ["alp-dfm", _GUIDED]),
        ],
    ),
    "seeds": Preset(
        "one instance of each group with three seeds",
        [Grid(_ONE_OF_EACH, ["adaptive", "self-guided"], 3)],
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
            Grid(["3d-3", "5d-1", "10d-3"], _ABLATED),
            Grid(["3d-1"], _ABLATED, overrides={"fixed_order_cost": 100}),  # a policy with a jump
        ],
    ),
}
