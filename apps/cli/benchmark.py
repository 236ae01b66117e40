"""`falp list`, `falp benchmark` and `falp speed`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from falp.apps.text import Commands, print_table, say, write_csv
from falp.benchmarks import grid, problems, results, roster
from falp.benchmarks.cell import Store
from falp.benchmarks.coupled import COUPLED
from falp.benchmarks.grid import PRESETS
from falp.benchmarks.problems import is_own
from falp.envs.fields import FIELDS
from falp.envs.networks import NETWORKS
from falp.utils import checks
from falp.utils.files import write_text

_DEFAULT_AGENTS = ["adaptive", "self-guided", "falp", "base-stock", "lsm", "rule", "optimal", "ppo"]
# A bare `falp benchmark` is a first look, so it leaves a report and keeps PPO's training short.
_FIRST_OUT, _FIRST_STEPS = Path("results", "default"), 200_000


def add_commands(commands: Commands) -> None:
    commands.add_parser("list", help="show the instances, agents and presets").set_defaults(
        run=_list
    )
    benchmark = commands.add_parser("benchmark", help="fit and compare agents")
    benchmark.set_defaults(run=_benchmark)
    add = benchmark.add_argument
    add(
        "--instances", help="instances, groups or module:Class, separated by commas (default: 3d-1)"
    )
    add(
        "--agents",
        help="names, name(option=value) or module:Class, separated by commas (default: adaptive, "
        "self-guided, falp, the problem's baseline, ppo and, for options, dqn)",
    )
    add("--preset", help="a ready grid; --instances narrows it, and --agents adds to it")
    add("--seeds", type=int, help="fits of each agent (default: 1)")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter")
    add("--episodes", type=int, help="evaluation paths (default: 2000; options 20000; control 50)")
    add(
        "--steps",
        type=int,
        help=f"training steps for PPO, SAC and DQN (default: {grid.STEPS} or, with no instances, "
        f"agents, preset or --out, {_FIRST_STEPS})",
    )
    add(
        "--bounds",
        action=argparse.BooleanOptionalAction,
        help="compute our agents' bounds (default: with --out, for the first of them)",
    )
    add("--jobs", type=int, default=1, help="cells to run at once, on one core each")
    add("--scheduler", metavar="ADDRESS", help="run the cells on this Dask cluster")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="store cells, fitted agents, results.csv and report.html here (default: nowhere or, "
        f"if no instances, agents or preset are named, {_FIRST_OUT})",
    )
    speed = commands.add_parser("speed", help="measure the speed ratios side by side")
    speed.add_argument("--only", help="measurements to run, separated by commas (default: all)")
    speed.add_argument("--out", type=Path, metavar="FILE", help="also write them to this CSV file")
    speed.set_defaults(run=_speed)


def _list(options: argparse.Namespace) -> int:
    groups = {name: " ".join(members) for name, members in problems.GROUPS.items()}
    groups["all"] = "3d, 5d, 10d and options"
    groups["module:Class"] = "your own falp.Model or Gymnasium environment, or a function for one"
    agents = {name: entry.description for name, entry in roster.ROSTER.items()}
    agents["NAME(steps=N)"] = "one of the first four, learning from N steps and no model"
    agents["NAME(paper=true)"] = "a paper's agent, with the paper's sample, features and sizes"
    agents["module:Class"] = "your own, with fit(env) and predict(obs)"
    presets = {name: preset.description for name, preset in PRESETS.items()}
    settable = {name: " ".join(problems.parameter_names(name)) for name in ("3d-1", "j4-90")}
    for columns, rows in (
        (["group", "instances"], groups.items()),
        (["agent", "what it is"], agents.items()),
        (["preset", "what it runs"], presets.items()),
        (["problem", "--set"], zip(["inventory", "option"], settable.values(), strict=True)),
    ):
        print_table(pd.DataFrame(list(rows), columns=columns), piped_width=100)
    return 0


def _speed(options: argparse.Namespace) -> int:
    from falp.benchmarks.speed import measure

    frame = measure(None if options.only is None else roster.split_list(options.only), say)
    print_table(frame, text_columns=1)
    if options.out:
        write_text(options.out, frame.to_csv(index=False, lineterminator="\n"))
    return 0


def _benchmark(options: argparse.Namespace) -> int:
    jobs = checks.whole("--jobs", options.jobs)
    if not (options.out or options.instances or options.agents or options.preset):
        options.out = _FIRST_OUT
        options.steps = _FIRST_STEPS if options.steps is None else options.steps
    cells = _cells(options)
    store = Store(options.out) if options.out else None
    if store:
        store.create()
    records = grid.run(cells, store, jobs, options.scheduler, say)
    failures = [record for record in records if "error" in record]
    finished = [record for record in records if "error" not in record]
    frame = results.results_frame(finished)
    if finished:
        print_table(table := results.summary(frame))
        print(*results.notes(table), sep="\n")
    if store and finished:
        from falp.benchmarks.report import write_report

        # The frame has the cells of each problem together.
        rows = [record for group in results.by_problem(finished).values() for record in group]
        files = [store.agent_file(record) for record in rows]
        write_csv(frame.assign(agent_file=files), options.out / "results.csv")
        write_report(finished, failures, frame, options.out / "report.html")
        print(f"\nEvery figure: {(options.out / 'results.csv').resolve()}")
        print(f"The report, with pictures: {(options.out / 'report.html').resolve()}")
        if any(files):
            print(f"The fitted agents, for falp.load: {store.agents.resolve()}")
    if failures:
        say(f"{len(failures)} cell(s) failed, as listed above. Running again retries only those.")
    return 1 if failures else 0


def _cells(options: argparse.Namespace) -> list[grid.Cell]:
    instances, agents = (
        None if text is None else roster.split_list(text)
        for text in (options.instances, options.agents)
    )
    given = {name: getattr(options, name) for name in ("seeds", "episodes", "steps")}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    overrides = roster.parse_assignments(options.set, "--set")
    if options.preset is None:
        grids = [_custom_grid(["3d-1"] if instances is None else instances, agents, options)]
    else:
        grids = _preset_grids(options.preset, instances, agents)
    cells = []
    for each in grids:
        if options.bounds is not None:
            each = replace(each, bounds=_bounded(each.agents) if options.bounds else ())
        planned, unused = grid.plan(replace(each, overrides=each.overrides | overrides, **changes))
        cells += planned
        if unused and agents is not None and options.preset is None:
            say(f"Left out, as taking none of these instances: {', '.join(unused)}")
    if not cells:
        raise ValueError("--agents and --instances leave nothing to run; see: falp list")
    return cells


def _bounded(agents: list[str]) -> tuple[str, ...]:
    return tuple(agent for agent in agents if roster.parse_agent(agent)[0] in grid.BOUNDED)


def _custom_grid(
    instances: list[str], agents: list[str] | None, options: argparse.Namespace
) -> grid.Grid:
    if agents is None:
        names = problems.expand(instances)
        agents = _DEFAULT_AGENTS + ([] if all(map(problems.is_inventory, names)) else ["dqn"])
        if any(name in NETWORKS | FIELDS | problems.APPLIED or is_own(name) for name in names):
            agents = [agent for agent in _DEFAULT_AGENTS if agent != "falp"]
        if all(name in COUPLED for name in names):  # all four of our agents solve these alike
            agents = ["adaptive", "myopic", "ppo"]
        if all(name in problems.GROUPS["convex"] for name in names):
            agents = ["sddp", "rule", "ppo"]
        if any(name in problems.REFERENCED for name in names):
            agents = [*agents, "reference"]
        if not roster.sb3_installed():
            say(f"Leaving out PPO, which needs stable-baselines3: {roster.INSTALL_BASELINES}")
            agents = [agent for agent in agents if agent not in roster.SB3_AGENTS]
    return grid.Grid(instances, agents, bounds=_bounded(agents)[:1] if options.out else ())


def _preset_grids(
    name: str, instances: list[str] | None, agents: list[str] | None
) -> list[grid.Grid]:
    grids = []
    for each in PRESETS[checks.choice("--preset", name, PRESETS)].grids:
        kept = problems.expand(each.instances)
        if instances is not None:
            kept = [instance for instance in kept if instance in problems.expand(instances)]
        if kept:
            grids.append(replace(each, instances=kept, agents=each.agents + (agents or [])))
    return grids
