"""What a problem offers, so that a policy's gap can be measured without the agent's own help."""

from abc import ABC, abstractmethod

from falp.agents.core.fit import Behaviour


class Referenced(ABC):
    """A problem with an optimal or near-optimal policy, from a method that is made for it.

    Attributes:
        reference_method: How that policy is found, and whether it is exactly optimal.
        paths: How many simulated paths score a policy, unless the command says otherwise.
        has_small_tree: Whether every path can be listed, so that a score has no sampling error.
    """

    reference_method: str
    paths: int = 1000
    has_small_tree: bool = False

    @abstractmethod
    def reference_policy(self) -> Behaviour: ...
