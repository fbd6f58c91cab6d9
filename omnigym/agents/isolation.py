"""Keeping torch's process-wide settings as the caller left them."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch.distributions import Distribution

from omnigym.agents.random_state import random_state_kept


@contextmanager
def one_thread() -> Iterator[None]:
    """Small networks run fastest on one thread, and their sums then have one order."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def denormals_flushed(flush: bool = True) -> Iterator[None]:
    """A nearly certain policy has gradients so small that the processor crawls through them."""
    flushing = bool(torch.tensor(1e-30) * 1e-10 == 0)
    torch.set_flush_denormal(flush)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushing)


@contextmanager
def training_conditions(seed: int) -> Iterator[None]:
    """Seeded global generators, one thread, and no checks of distributions' arguments."""
    validating = Distribution._validate_args
    with random_state_kept(), one_thread(), denormals_flushed(), torch.enable_grad():
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(validating)
