"""One cell of the grid: fit one agent to one instance with one seed, and measure it."""

import hashlib
import json
import platform
import re
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from falp.agents.core import defaults
from falp.agents.core.base import Agent
from falp.agents.core.evaluate import evaluate
from falp.agents.core.iterative import IterativeAgent
from falp.agents.simulation.foreign import Foreign
from falp.agents.simulation.rollouts import Score
from falp.agents.simulation.stepping import own_discount
from falp.benchmarks.keeping import file_of, pictures_of
from falp.benchmarks.problems import BEDS, has_small_tree, is_long_run, make_env
from falp.benchmarks.roster import make_agent
from falp.benchmarks.scenario_tree import tree_return
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.wrappers import time_limit_of
from falp.utils import checks, notices
from falp.utils.files import replacing, write_text

FORMAT_VERSION = 1
EVALUATION_SEED = 2021
_FEWEST_PERIODS = 200  # of a path in a short evaluation of the long-run mean
_BATCHES = 100
_LONGEST_NAME = 40
# A worker may share no disk with the store, so an agent's file travels in the record, by this key.
_AGENT = "agent_bytes"
_LIBRARIES = ("falp", "numpy", "scipy", "cvxpy", "piqp", "gymnasium", "stable-baselines3", "torch")


@dataclass(frozen=True)
class Cell:
    """Every setting that can change a result."""

    instance: str
    agent: str
    seed: int
    episodes: int
    overrides: dict[str, Any] = field(default_factory=dict)
    steps: int | None = None
    bound: bool = False
    source: str | None = None  # a digest of a user's code, so that an edit is a new setting
    evaluation_seed: int = EVALUATION_SEED
    release: str = field(default_factory=lambda: metadata.version("falp"))

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:20]

    def __str__(self) -> str:
        return f"{self.agent} on {self.instance}, seed {self.seed}"


def run_cell(cell: Cell, keep: bool = False) -> dict[str, Any]:
    """The cell's record. A failure is returned under "error", not raised.

    With `keep`, the record is for a `Store`, and also has the agent's file and its pictures.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            measured = _measure(cell, keep)
    except (Exception, SystemExit) as error:
        return failure(cell, f"{type(error).__name__}: {error}", traceback.format_exc())
    return _heading(cell) | measured | {"warnings": sorted({str(w.message) for w in caught})}


def failure(cell: Cell, message: str, details: str = "") -> dict[str, Any]:
    return _heading(cell) | {"error": message, "traceback": details}


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def _heading(cell: Cell) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "settings": asdict(cell),
        "versions": versions(),
        "processor": processor(),
    }


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    facts = {key.strip(): fact.strip() for key, _, fact in (line.partition(":") for line in lines)}
    name = facts.get("model name") or platform.processor() or platform.machine()
    # A virtual machine may give one name to processors of very different ages.
    return f"{name} (family {facts['cpu family']})" if "cpu family" in facts else name


def _measure(cell: Cell, keep: bool) -> dict[str, Any]:
    env = make_env(cell.instance, cell.overrides)
    agent = make_agent(cell.agent, env, cell.seed, cell.steps)
    if isinstance(agent, IterativeAgent):
        import cvxpy  # noqa: F401 - its import is not part of the fit's time
    # One thread, always: timings compare fairly and results do not depend on where a cell runs.
    with threadpool_limits(1):
        curve = _Curve(cell, env)
        takes_callback = "callback" in checks.parameters_of(agent.fit)
        options: dict[str, Any] = {"callback": curve.add} if takes_callback else {}
        if cell.steps is not None and isinstance(agent, IterativeAgent):
            options["steps"] = cell.steps
        agent.fit(env, **options)
        fit_seconds, started = curve.seconds(), time.perf_counter()
        score = _score(cell, agent, env, cell.episodes)
        batches = np.array_split(score.returns, min(_BATCHES, cell.episodes))
        record: dict[str, Any] = {
            "mean": score.mean,
            "stderr": score.stderr,
            "batch_means": [float(batch.mean()) for batch in batches],
            "fit_seconds": fit_seconds,
            "evaluation_seconds": time.perf_counter() - started,
            "curve": curve.finished(agent, fit_seconds, score.mean),
        }
        if isinstance(agent, Agent):
            record["solved"] = agent.history[-1].error is not None and cell.steps is None
        if cell.steps is not None:
            steps = [*curve.steps[: len(record["curve"]) - 1], _steps_taken(agent)]
            latest = dict(zip(steps, record["curve"], strict=True))  # a refit takes no new steps
            record["curve_steps"], record["curve"] = list(latest), list(latest.values())
        if cell.agent == "exact" and not is_long_run(cell.instance):
            record["optimum"] = agent.value(env.reset()[0])
        if cell.agent == "optimal":
            record["optimum"] = agent.optimum
        if cell.agent == "base-stock" and cell.instance not in BEDS:
            record["precise"] = _precisely(cell, agent, env)
        if cell.bound:
            from falp.agents.bounds.bound import bound

            started = time.perf_counter()
            limit = bound(agent, env, seed=cell.seed)
            record["bound"] = asdict(limit) | {"seconds": time.perf_counter() - started}
        if keep:
            record[_AGENT] = file_of(agent)
        # These solve a whole program in CVXPY for each state, and a picture has thousands of them.
        replans = has_small_tree(cell.instance) and cell.agent in ("rule", "reference")
        if keep and cell.seed == 0 and not replans:
            record |= pictures_of(agent, env, cell.evaluation_seed)
    return record


def _score(cell: Cell, agent: Any, env: Any, episodes: int, steps: int | None = None) -> Score:
    """A period's long-run mean, the discounted return or, with no discount, an episode's total."""
    if is_long_run(cell.instance):
        return evaluate(agent, env, episodes, cell.evaluation_seed, average=True, steps=steps)
    if has_small_tree(cell.instance):
        problem = problem_of(env)
        mean = tree_return(Foreign(agent, problem, "policy"), problem)
        # Every episode stands for the whole tree, so paired differences have no error either.
        return Score(mean, 0.0, np.full(episodes, mean))
    discount = None
    if own_discount(env) is None:
        discount = 1.0 if time_limit_of(env) else defaults.DISCOUNT
    return evaluate(agent, env, episodes, cell.evaluation_seed, discount=discount)


def _precisely(cell: Cell, agent: Agent[Any, Any], env: Any) -> list[float]:
    """A cheap rule's mean and error on many other paths: a control variate for the common ones."""
    episodes = cell.episodes * max(
        round(min(100, 2000 / agent.fitted.policy.problem.effective_horizon)), 1
    )
    score = evaluate(agent, env, min(episodes, 1_000_000), cell.evaluation_seed + 1)
    return [score.mean, score.stderr]


def _steps_taken(agent: Any) -> int:
    return agent.steps_taken if hasattr(agent, "steps_taken") else agent.history[-1].steps


class _Curve:
    """Quality against time, from short evaluations during the fit that stop the clock."""

    def __init__(self, cell: Cell, env: Any) -> None:
        self._cell, self._env = cell, env
        # A lookahead that searches costs nearly as much on few paths, so they are short as well.
        self._periods = None
        if is_long_run(cell.instance):
            self._periods = max(round(problem_of(env).effective_horizon), _FEWEST_PERIODS)
        self._points: list[tuple[float, float]] = []
        self.steps: list[int] = []  # at each point, for an agent that learns from them
        self._scored: tuple[Any, float] = (None, 0.0)
        self._started = time.perf_counter()

    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def add(self, agent: Any) -> None:
        seconds = self.seconds()
        if self._cell.seed == 0:
            self._points.append((seconds, self._short_score(agent)))
            if self._cell.steps is not None:
                self.steps.append(_steps_taken(agent))
        self._started = time.perf_counter() - seconds

    def finished(self, agent: Any, seconds: float, mean: float) -> list[list[float]]:
        """(seconds, return) pairs, shifted by the short evaluation's error on the final policy."""
        earlier = self._points[:-1] if isinstance(agent, IterativeAgent) else self._points
        shift = mean - self._short_score(agent) if earlier else 0.0
        return [[at, score + shift] for at, score in earlier] + [[seconds, mean]]

    def _short_score(self, agent: Any) -> float:
        policy = agent.fitted.policy if isinstance(agent, IterativeAgent) else None
        if policy is None or policy is not self._scored[0]:
            episodes = max(self._cell.episodes // 10, min(self._cell.episodes, 10))
            score = _score(self._cell, agent, self._env, episodes, self._periods)
            self._scored = policy, score.mean
        return self._scored[1]


class Store:
    def __init__(self, folder: Path) -> None:
        self._cells = folder / "cells"
        self.agents = folder / "agents"

    def create(self) -> None:
        self._cells.mkdir(parents=True, exist_ok=True)

    def get(self, cell: Cell) -> dict[str, Any] | None:
        path = self._cells / f"{cell.key}.json"
        record = _read(path) if path.exists() else None
        return record if record and record["settings"] == asdict(cell) else None

    def put(self, cell: Cell, record: dict[str, Any]) -> None:
        """The agent's file is taken out of the record. It goes first, since a cell is final."""
        if (contents := record.pop(_AGENT, None)) is not None:
            self.agents.mkdir(exist_ok=True)
            with replacing(self._agent_path(cell)) as file:
                file.write(contents)
        write_text(self._cells / f"{cell.key}.json", json.dumps(record))

    def agent_file(self, record: dict[str, Any]) -> str | None:
        """Where the cell's agent is within the store's folder, if it was kept."""
        path = self._agent_path(Cell(**record["settings"]))
        return path.relative_to(self.agents.parent).as_posix() if path.exists() else None

    def _agent_path(self, cell: Cell) -> Path:
        """A user's names may hold any character, and the key tells apart those that look alike."""
        names = (
            re.sub("[^A-Za-z0-9]+", "-", each).strip("-") for each in (cell.instance, cell.agent)
        )
        stem = "_".join(name[:_LONGEST_NAME] for name in names)
        return self.agents / f"{stem}_seed{cell.seed}_{cell.key[:8]}.npz"

    def records(self) -> list[dict[str, Any]]:
        return [record for path in sorted(self._cells.glob("*.json")) if (record := _read(path))]


def _read(path: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        newer = record["format_version"] > FORMAT_VERSION
        whole = newer or {"settings", "mean", "stderr", "batch_means"} <= record.keys()
    except (ValueError, KeyError, TypeError):
        newer = whole = False
    if newer:
        raise ValueError(f"{path} was written by a newer falp; upgrade, or choose another --out")
    if not whole:
        notices.warn(f"{path} is damaged, so its cell counts as not run", stacklevel=2)
    return record if whole else None
