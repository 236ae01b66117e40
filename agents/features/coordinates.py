"""The coordinates in which random features are drawn: standardised, sorted, and with no date."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem
from falp.envs.core.symmetry import canonical

_RANK_DECAY = 0.3  # an LP gives better policies if its features vary along few entries
_NEGLIGIBLE = 0.01  # an entry that fades below this is left out


@saved("coordinates")
@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map `(raw(states) - centre) @ axes`.

    `with_payoff` appends the reward for stopping. Features do not see the `redrawn` entries, so
    they fit the mean value over those. `one_successor` says that the noise affects nothing else.
    """

    problem: Problem
    centre: Array
    axes: Array
    with_payoff: bool = False
    redrawn: tuple[int, ...] = ()
    one_successor: bool = False

    # Whether features may be summed in single precision. An LP's weights cancel too much for that.
    single_precision: ClassVar[bool] = False

    @classmethod
    def standardised(
        cls, problem: Problem, states: Array, with_payoff: bool = False
    ) -> "Coordinates":
        """Coordinates with mean 0 and deviation 1 on `states`; constant entries are ignored."""
        return cls(problem, np.empty(0), np.empty((0, 0)), with_payoff).standardised_on(states)

    def standardised_on(self, states: Array) -> "Coordinates":
        raw = self.raw(states)
        spread = raw.std(axis=0)
        varies = spread > 1e-9 * np.abs(raw).max(axis=0)
        axes = np.diag(varies / np.where(varies, spread, 1.0))
        return replace(self, centre=raw.mean(axis=0), axes=axes)

    @classmethod
    def suited(cls, problem: Problem, states: Array) -> "Coordinates":
        """Standardised coordinates that follow the model's hints."""
        plain = cls.standardised(problem, states)
        if problem.model.shared_units:
            return replace(plain, axes=np.eye(len(plain.axes)) * plain.axes.max())
        return plain._shrunk_by_rank(states) or (plain.isotropic() if problem.horizon else plain)

    def without(self, redrawn: tuple[int, ...], one_successor: bool) -> "Coordinates":
        axes = self.axes.copy()
        axes[list(redrawn)] = 0.0
        return replace(self, axes=axes, redrawn=redrawn, one_successor=one_successor)

    def isotropic(self) -> "Coordinates":
        """Coordinates in which a standard normal frequency has unit length in any dimension."""
        return replace(self, axes=self.axes / np.sqrt(len(self.centre)))

    def _shrunk_by_rank(self, states: Array) -> "Coordinates | None":
        """Coordinates that weigh each sorted entry by how near it is to deciding the payoff.

        A call on the highest price pays on the first entry, so the second is shrunk, the third
        shrunk twice, and so on. None if no entries are sorted, or all pay alike.
        """
        problem = self.problem
        if not problem.exchangeable or (stopping := problem.stopping) is None:
            return None
        entries, states = list(problem.exchangeable), canonical(problem, states)
        rewards, effect = stopping.payoffs(states), []
        for entry in entries:
            nudged = states.copy()
            nudged[:, entry] *= 1 - 1e-6
            effect.append(np.abs(stopping.payoffs(nudged) - rewards).mean())
        if not max(effect) > 100 * min(effect):
            return None
        ranks = np.arange(len(entries))
        scale = np.ones(len(self.centre))
        scale[entries] = (_RANK_DECAY ** np.abs(ranks[:, None] - ranks) * effect).max(axis=1)
        scale[entries] /= np.linalg.norm(scale[entries])
        return replace(self, axes=(self.axes * scale)[:, scale >= _NEGLIGIBLE])

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    @property
    def affine(self) -> bool:
        return not (self.problem.exchangeable or self.problem.horizon or self.with_payoff)

    def raw(self, states: Array) -> Array:
        points = canonical(self.problem, states)
        if self.problem.horizon is not None:
            points = points[:, :-1]
        if self.with_payoff and self.problem.stopping:
            points = np.column_stack([points, self.problem.stopping.payoffs(states)])
        return points

    def __call__(self, states: Array) -> Array:
        return (self.raw(states) - self.centre) @ self.axes
