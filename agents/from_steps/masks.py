"""Which actions are safe to take when an agent that learned under masks is given no mask.

A plan may rest on the likeliest masks, but an action that is returned must be allowed. So an action
counts as safe only where the log leaves no real doubt about it.
"""

import numpy as np

from falp.agents.core.state_index import ABSENT, StateIndex
from falp.agents.core.transitions import Transitions
from falp.agents.from_steps.model import LearnedModel
from falp.envs.core import Array, Problem
from falp.envs.core.actions import by_entry
from falp.utils import notices

# A classifier's log-odds must pass by this much the highest that it gives to a masked action.
_MARGIN = 2.0


class SafeMasks:
    """A logged state allows what it always allowed. The model's classifier judges the others."""

    def __init__(self, log: Transitions, problem: Problem) -> None:
        assert log.action_masks is not None
        self._rows, self._index = problem.action_rows, StateIndex(problem.state_rows, rounded=False)
        numbers = self._index.add(log.states)
        self._always = np.ones((len(self._index), log.action_masks.shape[1]), dtype=bool)
        np.logical_and.at(self._always, numbers, log.action_masks)
        self._never_masked = log.action_masks.all(axis=0)
        model = problem.model
        self._classifier = model.masking if isinstance(model, LearnedModel) else None
        if self._classifier is not None:
            odds = self._classifier(log.states)
            self._least_odds = np.where(log.action_masks, 0.0, odds).max(axis=0) + _MARGIN

    def __call__(self, states: Array) -> Array:
        numbers = self._index.find(states)
        masks, new = self._always[numbers], numbers == ABSENT
        masks[new] = self._never_masked
        if self._classifier is not None and new.any():
            masks[new] |= self._classifier(states[new]) > self._least_odds
        stuck = ~np.all([part.any(axis=1) for part in by_entry(self._rows, masks)], axis=0)
        if stuck.any():
            doubt = f"The agent cannot tell what the state {states[stuck][0]} allows"
            remedy = "Pass the mask, as in act(obs, mask) or predict(obs, action_masks=masks)."
            if self._classifier is not None or (stuck & ~new).any():
                raise ValueError(f"{doubt}. {remedy}")
            # A table knows nothing at all of a state that it never met, and can only guess there.
            notices.warn(f"{doubt}, since it never met it. {remedy}", stacklevel=5)
            masks[stuck] = True
        return masks
