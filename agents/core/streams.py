"""Random streams, keyed by purpose and seed. None is stored, so a loaded agent carries on alike."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    EVALUATION = 0
    VALIDATION = 1
    BOUND = 2
    FIT = 3
    PRICE = 4
    CHECK = 5


class Draw(IntEnum):
    """What a fit draws."""

    SAMPLE = 0
    FEATURES = 1
    RELEVANCE = 2
    VISITS = 3
    STAGE = 4
    STEPS = 5
    BASELINE = 6


def stream(purpose: Purpose, seed: int | None, *keys: int) -> np.random.Generator:
    """A generator that shares nothing with those for other purposes, even at an equal seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *keys)))


def resolved_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**62)) if seed is None else seed
