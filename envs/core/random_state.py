"""A snapshot of the random generators, to tell whether some code drew a random number.

Comparing the code's results could not show that, since a rare draw may never change them.
"""

import random

import numpy as np


def random_state(*generators: np.random.Generator) -> tuple[object, ...]:
    """It changes whenever one of these generators, NumPy's global one or Python's is used."""
    _, key, *position = np.random.get_state()  # noqa: NPY002
    own = [repr(generator.bit_generator.state) for generator in generators]
    return *own, np.asarray(key).tobytes(), *position, random.getstate()
