"""What a stopping problem on prices can tell an agent, beyond the model protocol."""

from abc import abstractmethod

from falp.envs.core.checks import Array
from falp.envs.core.model import Model


class AssetModel(Model):
    """The first `n_assets` state entries are prices. One at or above `barrier` ends the episode."""

    n_assets: int
    barrier: float | None

    @property
    @abstractmethod
    def hints_hold(self) -> bool:
        """False if a subclass may have changed the problem that the methods below describe."""

    @property
    @abstractmethod
    def runs_own_code(self) -> bool:
        """True unless it calls a user's function, which several threads may not do at once."""

    @property
    @abstractmethod
    def one_dimensional(self) -> bool:
        """Whether the best policy needs only one price, or only the moneyness."""

    @abstractmethod
    def moneyness(self, states: Array) -> Array:
        """The payoff before it is cut off at zero, if that is known, and otherwise the payoff."""

    @abstractmethod
    def even_noise(self, uniform: Array) -> Array:
        """Like `noise`, but the first uniform number moves the prices as counts most."""

    @abstractmethod
    def crossing_chances(self, states: Array) -> Array:
        """Each price's chance of being at or above the barrier at the next date."""


def asset_form(model: Model) -> AssetModel | None:
    return model if isinstance(model, AssetModel) and model.hints_hold else None


def even_noise(model: Model, uniform: Array) -> Array:
    """Noise for evenly spread points."""
    form = asset_form(model)
    return model.noise(uniform) if form is None else form.even_noise(uniform)
