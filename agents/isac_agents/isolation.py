"""Reproducible use of code that draws from the global random generators."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

_GLOBAL_STATE = threading.RLock()


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Seed Python's, NumPy's and (if it is loaded) torch's generators, and put all back after.

    torch keeps to one thread: networks this small run fastest so, and their results then ignore
    the core count.
    """
    with _GLOBAL_STATE, ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if "torch" in sys.modules:
            import torch  # Waits if another thread is still importing it.

            restore.enter_context(torch.random.fork_rng(devices=[]))
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
            torch.default_generator.manual_seed(seed % 2**63)
        yield
