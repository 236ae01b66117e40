"""The protocol of a convex model. It holds only what a user writes."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from gymnasium import spaces

from falp.envs.convex.period import Period
from falp.envs.convex.staged import StagedModel
from falp.envs.core.problem import Statement


class ConvexModel(Statement):
    """A problem whose every period is a convex program in CVXPY, for `SDDP`.

    A stock is carried from each period to the next. In each, the noise is seen first, and then the
    decisions are made. A subclass sets the first three attributes, and writes `scenarios` and
    `period`.

    An observation is the stock, the noise, the regime and the date, in that order. An action is the
    decisions, flattened in their order and row by row. An environment moves an infeasible action to
    the nearest feasible one.

    Attributes:
        stock_space: A flat `Box`. The decisions must keep the stock within it.
        start: The first stock.
        discount: The discount factor of one period. It may be 1 if there is a horizon.
        horizon: The number of periods, or None to go on for ever.
        cycle: With no horizon, the date counts modulo this.
        regimes: The number of states of a Markov chain that no decision affects.
        start_regime: The first regime.
        stock_names: Optional labels of the stock's entries, for tables and figures.
        noise_names: The same for the noise.

    Examples:
        A tank that holds 4 collects 0 or 3 each day, and up to 2 can be sold, at a falling price.

        >>> import cvxpy as cp
        >>> class Tank(falp.ConvexModel):
        ...     stock_space, start, discount = gym.spaces.Box(0, 4, (1,)), [1], 0.9
        ...
        ...     def scenarios(self, date, regime):
        ...         return [[0], [3]], [0.5, 0.5]
        ...
        ...     def period(self, stock, noise, date, regime):
        ...         sold, spilt = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        ...         following = stock + noise - sold - spilt
        ...         reward = cp.minimum(3 * sold, 2 + sold)
        ...         decisions = {"sold": sold, "spilt": spilt}
        ...         return falp.Period(decisions, following, reward, [sold <= 2])
        >>> falp.SDDP().fit(Tank()).act([2, 0, 0, 0]).round(3)
        array([1., 0.])
    """

    stock_space: spaces.Box
    start: Any
    discount: float
    horizon: int | None = None
    cycle: int = 1
    regimes: int = 1
    start_regime: int = 0
    stock_names: Sequence[str] | None = None
    noise_names: Sequence[str] | None = None

    @abstractmethod
    def scenarios(self, date: int, regime: int) -> tuple[Any, Any]:
        """The outcomes of this period's noise as rows, and their chances."""

    @abstractmethod
    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        """The period's program. `stock` and `noise` are CVXPY vectors."""

    def regime_chances(self, date: int, regime: int) -> Any:
        """The chance of each regime in the period after this. It is needed if `regimes > 1`."""
        raise ValueError(
            f"{type(self).__name__} has {self.regimes} regimes, so it must write regime_chances"
        )

    @property
    def observation_space(self) -> spaces.Space[Any]:
        """Its noise entries span the scenarios. An agent accepts noise beyond them too."""
        return self._translated(afresh=False).observation_space

    @property
    def action_space(self) -> spaces.Space[Any]:
        """A `Box` around the feasible decisions, which is worked out from the constraints."""
        return self._translated(afresh=False).action_space

    def _translated(self, afresh: bool = True) -> StagedModel:
        staged = vars(self).get("_staged")
        if afresh or staged is None or not staged.is_current():
            staged = vars(self)["_staged"] = StagedModel(self, staged)
        return staged

    def __getstate__(self) -> dict[str, Any]:
        """A copy reads itself again, since it may be about to be changed."""
        return {name: value for name, value in vars(self).items() if name != "_staged"}
