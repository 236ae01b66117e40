"""`--reseed N` moves every random stream of falp, to show that no test rests on a lucky seed."""

import numpy as np
import pytest


def pytest_addoption(parser):
    parser.addoption("--reseed", type=int, default=0, help="give fits and evaluations other seeds")


@pytest.fixture(autouse=True, scope="session")
def reseeded(request):
    shift, sequence = request.config.getoption("reseed"), np.random.SeedSequence

    def shifted(seed=None, *, spawn_key=(), **options):
        # Only falp's streams have a key. Gymnasium's own seeding is left as it is.
        return sequence(seed, spawn_key=spawn_key and (*spawn_key, shift), **options)

    with pytest.MonkeyPatch.context() as patch:
        if shift:
            patch.setattr(np.random, "SeedSequence", shifted)
        yield


def pytest_runtest_setup(item):
    if item.config.getoption("reseed") and item.get_closest_marker("same_seeds"):
        pytest.skip("it needs seeds that cannot be moved")
