"""A policy's best actions among those that the caller's masks allow."""

from typing import cast

import numpy as np

from falp.agents.common.protocols import Policy, ValuePolicy
from falp.envs.core.checks import Array
from falp.envs.core.masks import permitted, within_masks


def masked_actions(policy: Policy, states: Array, masks: Array) -> Array:
    """Its own action where that is allowed. Otherwise the best scored, or else the nearest."""
    rows, own = policy.problem.action_rows, policy.decide(states)
    chosen = within_masks(rows, masks, own)
    refused = np.flatnonzero((chosen != own).any(axis=1))
    if len(refused) and hasattr(policy, "scores"):
        scorer = cast(ValuePolicy, policy)
        if len(candidates := scorer.actions) == rows.count:
            allowed = permitted(rows, masks[refused], candidates)
            scores = np.where(allowed, scorer.scores(states[refused]), -np.inf)
            scored = np.isfinite(scores).any(axis=1)
            chosen[refused[scored]] = candidates[scores[scored].argmax(axis=1)]
    return chosen
