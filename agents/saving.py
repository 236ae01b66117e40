"""Saved agents: one `.npz` file with a JSON header and plain arrays, and no pickle."""

import json
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from falp.agents.agent import Agent
from falp.agents.archive import TAGS, decode, encode
from falp.agents.feature_choice import features_for
from falp.agents.files import replacing
from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.identity import fingerprint, require_match
from falp.envs.resolve import model_of

FORMAT = "falp agent"
FORMAT_VERSION = 1
_SETTINGS_WITH_CODE = ("features", "relevance", "constraints")


def save(agent: Agent, path: str | os.PathLike[str]) -> None:
    path, fit, model = _path(path), agent.fitted, agent.model
    outside, arrays = {id(model): "model"}, dict[str, Array]()
    for name in _SETTINGS_WITH_CODE:
        setting = getattr(agent, name, None)
        if not (setting is None or isinstance(setting, str) or _storable_features(setting, name)):
            outside[id(setting)] = name
    known, check = fingerprint(model), None
    if "features" in outside.values():
        outside.setdefault(id(fit.policy.value.basis.features), "family")
        check = fit.policy.value(known["states"][:256])
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "needs": sorted(name for name in outside.values() if name in _SETTINGS_WITH_CODE),
        "discount": model.discount,
        "own_discount": getattr(agent, "discount", None),
        "model": encode(model, arrays, {}) if type(model) in TAGS else None,
        "fingerprint": encode(known, arrays, {}),
        "values": encode(check, arrays, {}),
        "agent": encode(agent, arrays, outside),
        "fit": encode(fit, arrays, outside),
        "stop_reason": getattr(agent, "stop_reason", None),
    }
    with replacing(path) as file:
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)  # type: ignore[arg-type]


def load(path: str | os.PathLike[str], env: Any = None, **objects: Any) -> Any:
    """Open a saved agent. No code in the file is run.

    A file cannot hold your own code. Pass your own model as `env`, and your own `features`,
    `relevance` or `constraints` by name. The model and the features are checked against the file.
    """
    path = _path(path)
    for name in objects:
        checks.choice("argument", name, ["env", *_SETTINGS_WITH_CODE])
    header, arrays = _read(path)

    def part(name: str, outside: dict[str, Any]) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # these were given at the fit
                return decode(header[name], arrays, outside)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{path} is damaged: its {name} is not valid ({error!r})") from error

    known, needs, model = part("fingerprint", {}), part("needs", {}), part("model", {})
    if model is None and env is None:
        raise ValueError(f"{path} was fitted to your own model: pass it, as load(path, env=...)")
    if env is not None:
        env = model_of(env, part("own_discount", {}), fallback=part("discount", {}))
        require_match(known, env, f"env, given for {path},", "fit a new agent")
    model = model_of(model or env, part("discount", {}))
    outside = {name: objects.get(name, _Missing(name)) for name in needs} | {"model": model}
    if "features" in needs:
        if objects.get("features") is None:
            raise ValueError(f"{path} uses your own features: pass load(path, features=...)")
        outside["family"] = features_for(model, objects["features"])
    agent = part("agent", outside)
    if not isinstance(agent, Agent):
        raise ValueError(f"{path} is damaged: it holds no agent")
    agent._fit = part("fit", outside)
    if header.get("stop_reason"):
        agent.stop_reason = header["stop_reason"]  # type: ignore[attr-defined]
    _check_policy(agent, known["states"][:256], part("values", {}), path)
    return agent


@dataclass
class _Missing:
    """Stands for a sampler that only further fitting needs."""

    name: str

    def __call__(self, count: int, rng: np.random.Generator) -> Array:
        raise ValueError(f"To fit further, pass your {self.name} to load(path, {self.name}=...)")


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
        ours, version = header["format"] == FORMAT, int(header["format_version"])
    except (KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not a saved agent: it has no falp header")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's "
            f"{FORMAT_VERSION}; upgrade falp"
        )
    return header, arrays


def _check_policy(agent: Agent, states: Array, values: Array | None, path: Path) -> None:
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
