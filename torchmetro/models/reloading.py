"""What `load_state_dict` does to a built-in family.

torch overwrites the buffers and nothing else. But a family works much out from its parameters when it is
made: supports, matrix factors, and the arrays from which it simulates and is saved. So once its buffers have
changed, the family is made again from them, and the model takes over all that the new one has.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

# The schema describes the user's table, and is no part of the law.
_KEPT = frozenset(vars(nn.Module())) | {"schema"}
_ROUNDING = 1e-5  # relative. The state may have been stored in float32.


def brings_change(module: nn.Module, state: Mapping[str, Any], prefix: str) -> bool:
    """Whether the entries of `state` under `prefix` differ from the module's own."""
    own = module.state_dict(prefix=prefix)
    return any(name in state and not _agree(value, state[name], 0) for name, value in own.items())


def take_over(module: nn.Module, remade: nn.Module) -> None:
    """Give `module` the contents of `remade`. Raises ValueError if that undoes any of the loaded state."""
    loaded = module.state_dict()
    for name in list(vars(module)):
        if isinstance(getattr(type(module), name, None), cached_property):
            del vars(module)[name]
    vars(module).update({name: value for name, value in vars(remade).items() if name not in _KEPT})
    for name, part in (
        *remade.named_buffers(recurse=False, remove_duplicate=False),
        *remade.named_children(),
    ):
        setattr(module, name, part)
    for name, value in module.state_dict().items():
        if not _agree(value, loaded.get(name), _ROUNDING):
            raise ValueError(f"{name} does not go with the parameters that a state_dict leaves out.")


def _agree(first: Any, second: Any, tolerance: float) -> bool:
    if not isinstance(first, Tensor) or not isinstance(second, Tensor):
        return tolerance > 0  # a user's extra state may have changed, but is never made again
    if first.shape != second.shape or first.is_meta or second.is_meta:
        return False
    first, second = first.cpu().double(), second.cpu().double()
    return torch.allclose(first, second, tolerance, tolerance**2, equal_nan=True)
