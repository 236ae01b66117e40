"""Size limits, checked before anything large is allocated."""

import psutil

MAX_FEATURES = 5_000
MAX_CONSTRAINTS = 50_000_000


def require_memory(
    what: str, needed: float, remedy: str = "Lower n_features or n_constraints"
) -> None:
    available = psutil.virtual_memory().available
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is free. {remedy}."
        )
