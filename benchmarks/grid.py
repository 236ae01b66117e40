"""Plan a grid of cells, and run those that are not stored yet."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from falp.agents.runtime.jobs import Failed, run_jobs
from falp.agents.runtime.progress import progress_bar
from falp.agents.simulation.stepping import Stepped
from falp.benchmarks import problems, roster
from falp.benchmarks.cell import Cell, Store, failure, run_cell
from falp.benchmarks.coupled import COUPLED
from falp.benchmarks.own_code import is_own, source_digest, source_file
from falp.benchmarks.problems import BEDS
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import checks
from falp.envs.fields import FIELDS
from falp.envs.networks import NETWORKS

STEPS = 500_000
CONTROL_STEPS = 20_000  # for our agents, unless `--steps` is lower
_STEPPED_EPISODES = 50
BOUNDED = ("adaptive", "falp", "self-guided", "policy-guided", "lsm")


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
            repeats = 1 if name in ("exact", "optimal") else seeds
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
        results = run_jobs(run_cell, pending, jobs, scheduler, _lone_modules(pending))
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
