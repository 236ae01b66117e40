"""What a stored cell keeps of its agent: the saved file, and pictures for the report."""

import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from falp.agents.core.base import Agent
from falp.apps.looking.bands import bands_of
from falp.apps.looking.policy_map import policy_map
from falp.apps.looking.slices import Request
from falp.apps.looking.trials import UNNAMED, named, trials_of
from falp.apps.text import data_url
from falp.utils import notices

_EPISODES = 50


def file_of(agent: Any) -> bytes | None:
    """What `agent.save` writes, or None for an agent that falp's format cannot hold."""
    if not isinstance(agent, Agent):
        return None
    with tempfile.TemporaryDirectory() as folder:
        try:
            agent.save(path := Path(folder, "agent.npz"))
        except ValueError:
            return None
        return path.read_bytes()


def pictures_of(agent: Any, env: Any, seed: int) -> dict[str, Any]:
    """The figure of `plot_policy`, and the numbers from which `plot_paths` draws."""
    from matplotlib.figure import Figure

    from falp.apps.looking.policy_figure import draw_policies

    try:
        trials = trials_of(named(agent), env, None, scored=False)
        # Some agents simulate their values, which could take longer than the fit did.
        shown = policy_map(trials, Request(), action=None, value=False, seed=seed)
        draw_policies(figure := Figure(), shown)
        bands = bands_of(trials[UNNAMED], _EPISODES, seed, steps=None)
        return {"policy_picture": data_url(figure), "bands": asdict(bands)}
    except Exception as error:
        # A user's agent may fail at a state that no path reaches, and its score still stands.
        notices.warn(f"The policy could not be drawn: {type(error).__name__}: {error}")
        return {}
