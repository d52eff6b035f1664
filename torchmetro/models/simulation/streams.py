"""NumPy's random numbers from torch's generator."""

from __future__ import annotations

import numpy as np
import torch


def numpy_generator(rng: torch.Generator) -> np.random.Generator:
    """A private generator seeded by the next draw of `rng`. NumPy's is faster, and has more laws."""
    return np.random.default_rng(int(torch.randint(2**62, (), generator=rng, device="cpu")))
