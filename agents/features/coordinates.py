"""What random features see of a state: no date, exchangeable entries sorted, and no units."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.stopping import stop_rewards
from falp.envs.core.symmetry import canonical

_RANK_DECAY = 0.3  # hard constraints do best with few effective entries
_NEGLIGIBLE = 0.01  # an entry that fades below this is left out


@saved("coordinates")
@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map `(raw(states) - centre) @ axes`.

    `with_payoff` appends the reward for stopping.
    """

    model: Model
    centre: Array
    axes: Array
    with_payoff: bool = False

    rough: ClassVar[bool] = False  # whether single precision is enough for sums of waves

    @classmethod
    def standardised(cls, model: Model, states: Array, with_payoff: bool = False) -> "Coordinates":
        """Coordinates with mean 0 and deviation 1 on `states`; constant entries are ignored."""
        return cls(model, np.empty(0), np.empty((0, 0)), with_payoff).standardised_on(states)

    def standardised_on(self, states: Array) -> "Coordinates":
        raw = self.raw(states)
        spread = raw.std(axis=0)
        varies = spread > 1e-9 * np.abs(raw).max(axis=0)
        axes = np.diag(varies / np.where(varies, spread, 1.0))
        return replace(self, centre=raw.mean(axis=0), axes=axes)

    @classmethod
    def suited(cls, model: Model, states: Array) -> "Coordinates":
        """Standardised coordinates that follow the model's hints."""
        plain = cls.standardised(model, states)
        if model.shared_units:
            return replace(plain, axes=np.eye(len(plain.axes)) * plain.axes.max())
        return plain.shrunk_by_rank(states, _RANK_DECAY) or (
            plain.isotropic() if model.horizon else plain
        )

    def isotropic(self) -> "Coordinates":
        """Coordinates in which a standard normal frequency has unit length in any dimension."""
        return replace(self, axes=self.axes / np.sqrt(len(self.centre)))

    def shrunk_by_rank(self, states: Array, decay: float) -> "Coordinates | None":
        """Fade each sorted entry by `decay` for each rank from those that stopping pays on.

        None if there are no ranks, or the payoff treats them all alike.
        """
        model = self.model
        if not model.exchangeable or model.stop_action is None:
            return None
        entries, states = list(model.exchangeable), canonical(model, states)
        rewards, effect = stop_rewards(model, states), []
        for entry in entries:
            nudged = states.copy()
            nudged[:, entry] *= 1 - 1e-6
            effect.append(np.abs(stop_rewards(model, nudged) - rewards).mean())
        if not max(effect) > 100 * min(effect):
            return None
        ranks = np.arange(len(entries))
        scale = np.ones(len(self.centre))
        scale[entries] = (decay ** np.abs(ranks[:, None] - ranks) * effect).max(axis=1)
        scale[entries] /= np.linalg.norm(scale[entries])
        return replace(self, axes=(self.axes * scale)[:, scale >= _NEGLIGIBLE])

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    @property
    def affine(self) -> bool:
        return not (self.model.exchangeable or self.model.horizon or self.with_payoff)

    def raw(self, states: Array) -> Array:
        points = canonical(self.model, states)
        if self.model.horizon is not None:
            points = points[:, :-1]
        if self.with_payoff:
            points = np.column_stack([points, stop_rewards(self.model, states)])
        return points

    def __call__(self, states: Array) -> Array:
        return (self.raw(states) - self.centre) @ self.axes
