"""Grids of cells: how one is planned and run, and the named ones that the docs publish."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from falp.agents.simulation.stepping import Stepped
from falp.benchmarks import problems, roster
from falp.benchmarks.cell import Cell, Store, failure, run_cell
from falp.benchmarks.coupled import COUPLED
from falp.benchmarks.problems import BEDS, is_own, source_digest, source_file
from falp.envs.adapters.resolve import problem_of
from falp.envs.fields import FIELDS
from falp.envs.hydro_thermal import CONVEX
from falp.envs.networks import NETWORKS
from falp.utils import checks
from falp.utils.jobs import Failed, run_jobs
from falp.utils.progress import progress_bar

STEPS = 500_000
CONTROL_STEPS = 20_000  # for our agents, unless `--steps` is lower
_STEPPED_EPISODES = 50
BOUNDED = ("adaptive", "falp", "self-guided", "policy-guided", "lsm", "sddp")


@dataclass(frozen=True)
class Grid:
    """Instances by agents by seeds. `bounds` names the agents whose cells compute a bound."""

    instances: list[str]
    agents: list[str]
    seeds: int = 1
    episodes: int | None = None
    steps: int = STEPS
    bounds: tuple[str, ...] = ()
    overrides: dict[str, Any] = field(default_factory=dict)


def plan(grid: Grid) -> tuple[list[Cell], list[str]]:
    """The grid's cells, and the agents that take none of its instances."""
    instances = problems.expand(grid.instances)
    if not instances or not grid.agents:
        raise ValueError("--instances and --agents must each name at least one; see: falp list")
    seeds, steps = checks.whole("--seeds", grid.seeds), checks.whole("--steps", grid.steps)
    episodes = checks.optional_whole("--episodes", grid.episodes, 2)
    for agent in grid.agents:
        roster.check_agent(agent)
    known = {name: None for each in instances for name in problems.parameter_names(each)}
    for name in grid.overrides:
        checks.choice("--set parameter", name, known)
    cells = []
    for instance in instances:
        names = problems.parameter_names(instance)
        overrides = {name: value for name, value in grid.overrides.items() if name in names}
        env = problems.make_env(instance, overrides)
        control = not problems.has_model(instance, env)
        setting = Stepped(env, 1.0) if control else problem_of(env)
        default = _STEPPED_EPISODES if control else _usual_episodes(instance)
        for agent in dict.fromkeys(grid.agents):
            name, options = roster.parse_agent(agent)
            taken = steps if name in roster.SB3_AGENTS else None
            if name in roster.LEARNERS:
                taken = options.get("steps", min(steps, CONTROL_STEPS) if control else None)
            repeats = 1 if name in ("exact", "optimal", "reference") else seeds
            cells += [
                Cell(
                    instance,
                    agent,
                    seed,
                    episodes or default,
                    overrides,
                    steps=taken,
                    bound=agent in grid.bounds and not (control or problems.is_long_run(instance)),
                    source=source_digest(name, instance),
                )
                for seed in range(repeats if roster.takes(agent, setting) else 0)
            ]
    used = {cell.agent for cell in cells}
    return cells, [agent for agent in grid.agents if agent not in used]


def _usual_episodes(instance: str) -> int:
    if instance in problems.REFERENCED:
        return problems.REFERENCED[instance].paths
    if instance in CONVEX:
        return 1000
    if instance in FIELDS:
        return 1000 if FIELDS[instance]().horizon else 200
    if instance in NETWORKS | COUPLED or is_own(instance):
        return 100  # a lookahead that searches takes a good part of a millisecond
    return 500 if instance in BEDS else 2_000 if problems.is_inventory(instance) else 20_000


def run(
    cells: list[Cell],
    store: Store | None,
    jobs: int,
    scheduler: str | None,
    say: Callable[[str], None],
) -> list[dict[str, Any]]:
    """Every cell's record, in order. Failures are reported but not stored, so a rerun retries."""
    unique = {cell.key: cell for cell in cells}
    records = {key: found for key, cell in unique.items() if store and (found := store.get(cell))}
    pending = [cell for key, cell in unique.items() if key not in records]
    if records:
        say(f"Skipping {len(records)} finished cell(s); {len(pending)} to run.")
    if pending:
        work = partial(run_cell, keep=store is not None)
        results = run_jobs(work, pending, jobs, scheduler, _lone_modules(pending))
        with progress_bar("Cells", len(pending)) as show:
            for done, (cell, result) in enumerate(results, start=1):
                record = failure(cell, result.reason) if isinstance(result, Failed) else result
                if store and "error" not in record:
                    store.put(cell, record)
                records[cell.key] = record
                outcome = f"FAILED: {record['error']}" if "error" in record else "done"
                say(f"[{done}/{len(pending)}] {cell}: {outcome}")
                for message in record.get("warnings", []):
                    say(f"    warning: {message}")
                show(done)
    return [records[key] for key in unique]


def _lone_modules(cells: list[Cell]) -> Iterator[Path]:
    """Users' agents and problems that are a single file, which a cluster can be sent."""
    names = {name for cell in cells for name in (roster.parse_agent(cell.agent)[0], cell.instance)}
    for name in names:
        if (file := source_file(name)) and file.stem == name.partition(":")[0]:
            yield file


_ONE_OF_EACH = ["3d-1", "5d-1", "10d-3", "j8-100"]
COMPARED = ["3d-1", "3d-4", "5d-1", "5d-4", "10d-1", "10d-4", "j4-100", "j16-100"]
COUPLED_WITH_PPO = ["outreach-20", "delivery-20"]  # with 200 parts it would take half an hour
_INVENTORY = ["3d", "5d", "10d"]
_FALP, _GUIDED = "falp(paper=true)", "self-guided(paper=true)"
_LEARNING = ["adaptive(exact=false)", "self-guided"]
_PRECISE = 400_000
# PPO has fewer steps where a problem is tiny, and where a convex model makes each one slow.
_SHORT_STEPS = 100_000
_CONVEX_STEPS = 200_000
_EAGER_PPO = "ppo(n_steps=64)"  # With fewer steps, it does better if it updates more often.
_LARGE_CONVEX = ["capacity-expansion", "convex-battery", "hydro-thermal"]
_SMALL_CONVEX = [name for name in problems.GROUPS["convex"] if name not in _LARGE_CONVEX]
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
    "applied": Preset(
        "batteries, savings and a plant: our agents, a rule and PPO, beside a reference",
        [
            Grid(["applied"], _LEARNING, 3),
            Grid(["applied"], ["rule", "reference"]),
            Grid(["battery", "worn-battery", "plant", "scaled-plant"], ["ppo"]),
            Grid(["tuition"], [_EAGER_PPO], steps=_SHORT_STEPS),
        ],
    ),
    "coupled": Preset(
        "parts that share a limit: prices, a myopic rule and PPO, beside the proved bound",
        [
            Grid(["coupled"], ["adaptive", "self-guided", "myopic"], bounds=("adaptive",)),
            Grid(COUPLED_WITH_PPO, ["ppo"]),
        ],
    ),
    "convex": Preset(
        "convex models: SDDP, a rule and PPO, beside a reference or the proved bound",
        [
            Grid(["convex"], ["sddp"], 3, bounds=("sddp",)),
            Grid(["convex"], ["rule", "reference"]),
            Grid(_SMALL_CONVEX, [_EAGER_PPO], steps=_SHORT_STEPS),
            Grid(_LARGE_CONVEX, [_EAGER_PPO], steps=_CONVEX_STEPS),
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
