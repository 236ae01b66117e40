"""Whether code drew a random number, which no count of equal results can show."""

import random

import numpy as np


def dice_state(*generators: np.random.Generator) -> tuple[object, ...]:
    """Something that changes when these generators, NumPy's global one or Python's are used."""
    _, key, *position = np.random.get_state()  # noqa: NPY002
    own = [repr(generator.bit_generator.state) for generator in generators]
    return *own, np.asarray(key).tobytes(), *position, random.getstate()
