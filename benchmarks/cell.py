"""One cell of the grid: fit one agent to one instance with one seed, and measure it."""

import hashlib
import json
import platform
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
from falp.agents.policies.table import UnlistedStateWarning
from falp.agents.simulation.foreign import Foreign
from falp.agents.simulation.rollouts import Score
from falp.agents.simulation.stepping import own_discount
from falp.benchmarks.problems import BEDS, is_inventory, is_long_run, is_option, make_env
from falp.benchmarks.roster import make_agent
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.wrappers import time_limit_of
from falp.envs.core import Array
from falp.envs.inventory.model import InventoryModel
from falp.envs.option import OptionModel
from falp.utils import checks, notices
from falp.utils.files import write_text

FORMAT_VERSION = 1
EVALUATION_SEED = 2021
_FEWEST_PERIODS = 200  # of a path in a short evaluation of the long-run mean
_BATCHES = 100
_LIBRARIES = ("falp", "numpy", "scipy", "cvxpy", "piqp", "gymnasium", "stable-baselines3", "torch")
_POINTS = 31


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


def run_cell(cell: Cell) -> dict[str, Any]:
    """The cell's record. A failure is returned under "error", not raised."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            measured = _measure(cell)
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


def _measure(cell: Cell) -> dict[str, Any]:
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
        has_map = is_inventory(cell.instance) or is_option(cell.instance)
        batches = np.array_split(score.returns, min(_BATCHES, cell.episodes))
        record: dict[str, Any] = {
            "mean": score.mean,
            "stderr": score.stderr,
            "batch_means": [float(batch.mean()) for batch in batches],
            "fit_seconds": fit_seconds,
            "evaluation_seconds": time.perf_counter() - started,
            "curve": curve.finished(agent, fit_seconds, score.mean),
            "policy_map": policy_map(agent, env) if has_map else None,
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
    return record


def _score(cell: Cell, agent: Any, env: Any, episodes: int, steps: int | None = None) -> Score:
    """A period's long-run mean, the discounted return or, with no discount, an episode's total."""
    if is_long_run(cell.instance):
        return evaluate(agent, env, episodes, cell.evaluation_seed, average=True, steps=steps)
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


def policy_map(agent: Any, env: Any) -> dict[str, Any]:
    problem = problem_of(env)
    model = problem.model
    cut: Any = _ordering_slice if isinstance(model, InventoryModel) else _exercise_slice
    x, y, states, labels = cut(model)
    states = np.floor(states) if problem.states_repeat else states
    # A slice through the states holds some that cannot be reached from the start.
    with notices.silenced(UnlistedStateWarning):
        actions = Foreign(agent, problem, "agent")(states.reshape(-1, states.shape[-1]))
    grid = actions.reshape(len(y), len(x))
    return labels | {"x": x.tolist(), "y": y.tolist(), "actions": grid.round(3).tolist()}


def _ordering_slice(model: InventoryModel) -> tuple[Array, Array, Array, dict[str, str]]:
    busiest = max(day.mean + day.std for day in model.days)
    top = min(model.max_order, 2 * busiest) or model.max_order
    x, y = np.linspace(-min(model.max_backlog, top), top, _POINTS), np.linspace(0, top, _POINTS)
    states = np.tile(model.initial_state, (_POINTS, _POINTS, 1))
    states[:, :, 1 : model.stock_entries] = y[:, None, None]
    states[:, :, 0] = x
    labels = {"x_label": "oldest stock", "y_label": "each other entry", "action_label": "order"}
    return x, y, states, labels


def _exercise_slice(model: OptionModel) -> tuple[Array, Array, Array, dict[str, str]]:
    dates = np.unique(np.linspace(1, model.exercise_dates, _POINTS).round())
    spot = model.spot[0]
    if str(model.payoff).endswith("put"):
        prices = np.linspace(0.4 * spot, 1.1 * spot, _POINTS)
    else:
        prices = np.linspace(0.9 * spot, 0.999 * (model.barrier or 2 * spot), _POINTS)
    states = np.tile([*model.spot, 0.0, 0.0], (_POINTS, len(dates), 1))
    states[:, :, 0], states[:, :, -1] = prices[:, None], dates
    labels = {"x_label": "date", "y_label": "first price; others at spot"}
    return dates, prices, states, labels | {"action_label": "exercise"}


class Store:
    def __init__(self, folder: Path) -> None:
        self._cells = folder / "cells"

    def create(self) -> None:
        self._cells.mkdir(parents=True, exist_ok=True)

    def get(self, cell: Cell) -> dict[str, Any] | None:
        path = self._cells / f"{cell.key}.json"
        record = _read(path) if path.exists() else None
        return record if record and record["settings"] == asdict(cell) else None

    def put(self, cell: Cell, record: dict[str, Any]) -> None:
        write_text(self._cells / f"{cell.key}.json", json.dumps(record))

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
