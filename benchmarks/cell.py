"""One cell of the grid: fit one agent to one instance with one seed, and measure it."""

import hashlib
import inspect
import json
import platform
import time
import traceback
import warnings
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from falp.agents.common import defaults
from falp.agents.common.agent import Agent
from falp.agents.evaluate import evaluate
from falp.agents.fitting.loop import IterativeAgent
from falp.agents.sampling.evaluation import Score
from falp.agents.sampling.stepping import own_discount, time_limit_of
from falp.benchmarks.beds import BEDS
from falp.benchmarks.policy_maps import policy_map
from falp.benchmarks.problems import is_inventory, is_long_run, is_option, make_env
from falp.benchmarks.roster import make_agent
from falp.envs.adapters.resolve import problem_of

FORMAT_VERSION = 1
EVALUATION_SEED = 2021
_FEWEST_PERIODS = 200  # of a path in a short evaluation of the long-run mean
_BATCHES = 100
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


def _heading(cell: Cell) -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            versions[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue
    return {
        "format_version": FORMAT_VERSION,
        "settings": asdict(cell),
        "versions": versions,
        "processor": processor(),
    }


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def _measure(cell: Cell) -> dict[str, Any]:
    env = make_env(cell.instance, cell.overrides)
    agent = make_agent(cell.agent, env, cell.seed, cell.steps)
    if isinstance(agent, IterativeAgent):
        import cvxpy  # noqa: F401 - its import is not part of the fit's time
    # One thread, always: timings compare fairly and results do not depend on where a cell runs.
    with threadpool_limits(1):
        curve = _Curve(cell, env)
        takes_callback = "callback" in inspect.signature(agent.fit).parameters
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
        if cell.agent == "exact" and cell.instance not in BEDS:
            record["optimum"] = agent.value(env.reset()[0])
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
