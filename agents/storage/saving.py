"""Saved agents: one `.npz` file with a JSON header and plain arrays, and no pickle."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from falp.agents.storage.archive import TAGS, decode, encode
from falp.agents.storage.arrays import NamedArrays, unpacked
from falp.agents.storage.migrations import FORMAT_VERSION, Header, as_priced_in, migrated
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import Array, Model
from falp.envs.core.identity import fingerprint, require_match
from falp.utils import checks, notices
from falp.utils.files import replacing

FORMAT = "falp agent"
_SETTINGS_WITH_CODE = ("features", "relevance", "constraints")


class Saveable(Protocol):
    """An agent, as far as saving is concerned."""

    stop_reason: str | None

    @property
    def fitted(self) -> Any: ...


def save(agent: Saveable, path: str | os.PathLike[str]) -> None:
    path = _path(path)
    fit = agent.fitted
    model = agent.fitted.policy.problem.model
    outside = {id(model): "model"}
    arrays = NamedArrays()
    for name in _SETTINGS_WITH_CODE:
        setting = getattr(agent, name, None)
        if not (setting is None or isinstance(setting, str) or _storable_features(setting, name)):
            outside[id(setting)] = name
    known = fingerprint(fit.policy.problem)
    check = None
    if (rule := getattr(fit.policy, "baseline", None)) is not None:
        outside[id(rule)] = "baseline"
    if "features" in outside.values():
        check = fit.policy.value(known["states"][:256])
    header = {
        "needs": sorted(name for name in outside.values() if name != "model"),
        "discount": model.discount,
        "own_discount": getattr(agent, "discount", None),
        "model": encode(model, arrays, {}) if _storable_model(model) else None,
        "fingerprint": encode(known, arrays, {}),
        "values": encode(check, arrays, {}),
        "actions": None if rule is None else encode(_sample_actions(fit, known), arrays, {}),
        "agent": encode(agent, arrays, outside),
        "fit": encode(fit, arrays, outside),
        "stop_reason": agent.stop_reason,
    }
    _write(path, header, arrays)
    if rule is not None:
        notices.warn(
            "Nothing beat the baseline, so this agent acts by it, and a file cannot hold that. To "
            "open it, give falp.load the same rule, as baseline=rule.",
            stacklevel=3,
        )


def _sample_actions(fit: Any, known: dict[str, Array]) -> Array:
    """These show whether a rule is the one that was saved. The first states lie on real paths."""
    return fit.policy.decide(known["states"][:64])


def save_planner(planner: object, fit: object, path: str | os.PathLike[str]) -> None:
    arrays = NamedArrays()
    header = {"planner": encode(planner, arrays, {}), "fit": encode(fit, arrays, {})}
    _write(_path(path), header, arrays)


def _write(path: Path, header: Header, arrays: NamedArrays) -> None:
    members, layout = arrays.packed()
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "layout": layout}
    text = json.dumps(about | header)
    with replacing(path) as file:
        np.savez_compressed(file, header=np.array(text), **members)  # type: ignore[arg-type]


def load(path: str | os.PathLike[str], env: Any = None, **objects: Any) -> Any:
    """Open a saved agent or planner. No code in the file is run.

    A file cannot hold your own code, so that is passed again, and checked against the file.

    Args:
        path: A file that `agent.save` wrote, with this release or an earlier one.
        env: Your own model or simulator, if the agent was fitted to one.
        objects: Your own `features`, `relevance` or `constraints`, by name. Only `partial_fit`
            needs the last two. Also the `baseline`, if the agent acts by that.

    Returns:
        The agent or planner, fitted.

    Raises:
        ValueError: If the file is foreign, damaged or newer, or your code is missing or differs.

    Examples:
        >>> falp.BaseStock(16).fit(gym.make("PerishableInventory-v0")).save("rule.npz")
        >>> falp.load("rule.npz").best_level
        16.0
    """
    path = _path(path)
    for name in objects:
        checks.choice("argument", name, ["env", "baseline", *_SETTINGS_WITH_CODE])
    header, arrays = _read(path)

    def part(name: str, outside: dict[str, Any]) -> Any:
        try:
            # Any warnings about these settings were already given at the fit.
            with notices.silenced():
                return decode(header[name], arrays, outside)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{path} is damaged: its {name} is not valid ({error!r})") from error

    if "planner" in header:
        planner = part("planner", {})
        planner._fit = part("fit", {})
        return planner
    known, needs, model = part("fingerprint", {}), part("needs", {}), part("model", {})
    if model is None and env is None:
        raise ValueError(
            f"{path} was fitted to your own model or payoff: pass it, as load(path, env=...)"
        )
    problem = None if model is None else problem_of(model, part("discount", {}))
    if env is not None and not (problem and problem.estimated):
        given = problem_of(env, part("own_discount", {}), fallback=part("discount", {}))
        given = as_priced_in(header, given)
        require_match(known, given, f"env, given for {path},", "fit a new agent")
        problem = problem or problem_of(given.model, part("discount", {}))
    assert problem is not None
    outside = {name: objects.get(name, _Missing(name)) for name in needs}
    outside |= {"model": problem.model, "problem": problem}
    if "features" in needs and objects.get("features") is None:
        raise ValueError(f"{path} uses your own features: pass load(path, features=...)")
    if "baseline" in needs and objects.get("baseline") is None:
        raise ValueError(f"{path} acts by your own rule: pass load(path, baseline=...)")
    agent = part("agent", outside)
    if not hasattr(agent, "predict"):
        raise ValueError(f"{path} is damaged: it holds no agent")
    agent._fit = part("fit", outside)
    agent.stop_reason = header.get("stop_reason")
    if "baseline" in needs and not np.allclose(
        _sample_actions(agent.fitted, known), part("actions", {}), 1e-4, 1e-6
    ):
        raise ValueError(f"baseline does not act as the rule that {path} was fitted with")
    _check_policy(agent, known["states"][:256], part("values", {}), path)
    return agent


@dataclass
class _Missing:
    """A placeholder for a user's sampler, which only further fitting needs."""

    name: str

    def __call__(self, count: int, rng: np.random.Generator) -> Array:
        raise ValueError(f"To fit further, pass your {self.name} to load(path, {self.name}=...)")


def _storable_model(model: Model) -> bool:
    """Whether it is built in, and holds no function or model of the user's own."""
    if type(model) not in TAGS or callable(getattr(model, "payoff", None)):
        return False
    return all(map(_storable_model, getattr(model, "parts", ())))


def _storable_features(setting: Any, name: str) -> bool:
    return name == "features" and type(setting) in TAGS


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a str or a Path; got {path!r}")
    return Path(path).expanduser()


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
        except Exception as error:
            raise ValueError(
                f"{path} is not a saved agent, or is cut short or damaged: it cannot be read as "
                f"plain .npz arrays ({type(error).__name__})"
            ) from error
    try:
        header = json.loads(str(arrays.pop("header")))
        ours = header["format"] == FORMAT
        version = int(header["format_version"])
    except (KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not a saved agent: it has no falp header")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's "
            f"{FORMAT_VERSION}; upgrade falp"
        )
    try:
        header = migrated(header)
        return header, unpacked(arrays, header["layout"])
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its header is not valid ({error!r})") from error


def _check_policy(agent: Saveable, states: Array, values: Array | None, path: Path) -> None:
    """Try the policy, so that a mismatch is reported now and not as a wrong action later."""
    policy = agent.fitted.policy
    try:
        sound = np.isfinite(policy.decide(states[:4])).all()
        if values is not None:
            sound &= np.allclose(policy.value(states), values, atol=1e-4 * np.abs(values).max())
    except (LookupError, TypeError, ValueError, AttributeError):
        sound = False
    if not sound and values is not None:
        raise ValueError(f"features do not match those that {path} was fitted with")
    if not sound:
        raise ValueError(f"{path} is damaged: its weights do not fit together")
