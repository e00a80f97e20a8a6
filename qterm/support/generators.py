"""The global random generators that a user's code can draw from: Python's, NumPy's and Numba's.

Compiled code has a pair of its own in each thread, which `np.random.seed` in Python does not reach.
"""

import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import _helperlib

_NUMBA: Any = _helperlib


def _compiled_generators() -> tuple[int, int]:
    return _NUMBA.rnd_get_np_state_ptr(), _NUMBA.rnd_get_py_state_ptr()


def seed_compiled(seed: int) -> None:
    for generator in _compiled_generators():
        _NUMBA.rnd_seed(generator, seed % 2**32)


def _states() -> tuple[Any, ...]:
    compiled = map(_NUMBA.rnd_get_state, _compiled_generators())
    return np.random.get_state(legacy=False), random.getstate(), *compiled


@contextmanager
def seeded(seed: int) -> Iterator[Callable[[], bool]]:
    """Seed every generator for the block, and yield a function that tells if one was used."""
    numpys, pythons, *compiled = _states()
    np.random.seed(seed % 2**32)
    random.seed(seed)
    seed_compiled(seed)
    unused = _states()
    try:
        yield lambda: pickle.dumps(_states()) != pickle.dumps(unused)
    finally:
        np.random.set_state(numpys)
        random.setstate(pythons)
        for generator, state in zip(_compiled_generators(), compiled, strict=True):
            _NUMBA.rnd_set_state(generator, state)
