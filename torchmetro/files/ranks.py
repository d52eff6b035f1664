"""The processes of one run. When one fails, all stop with an error, and none waits for ever."""

import atexit
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")
_ROUND_SECONDS = 20.0
_LAST_GROUP: list[object] = []


class Ranks:
    """This process among its peers. Every rank must make the same calls in the same order."""

    def __init__(self, group: Any = None, timeout: float = float("inf")) -> None:
        self._group, self._round = group, min(_ROUND_SECONDS, timeout / 4)
        self.rank: int = 0 if group is None else group.rank()
        self.size: int = 1 if group is None else group.size()

    def each(self, task: Callable[[], T]) -> list[T]:
        """Run `task` on every rank and share the results. An error on any rank is raised on all."""
        if self.size == 1:
            return [task()]
        outcomes: list[Any] = [None] * self.size
        try:
            result, failure = task(), None
        except Exception as error:
            result, failure = None, error
        try:
            message = failure and (str(failure) or repr(failure))
            dist.all_gather_object(outcomes, (result, message), self._group)
        except RuntimeError as error:
            raise failure or _lost(error) from error
        if failure:
            raise failure
        for rank, (_, message) in enumerate(outcomes):
            if message:
                raise RuntimeError(f"Rank {rank} failed: {message}")
        return [result for result, _ in outcomes]

    def first(self, task: Callable[[], T]) -> T:
        """Run `task` on rank 0 and share its result."""
        results: list[Any] = self.each(lambda: task() if self.rank == 0 else None)
        return results[0]

    def exhaust(self, steps: Iterator[Any]) -> None:
        """Take all the steps of every rank.

        Ranks meet every few seconds, the idle ones too. So an error spreads at once, and a wait longer than
        one step means that a rank is lost, however long the whole job is.
        """

        def one_round() -> bool:
            end = time.monotonic() + self._round
            return all(time.monotonic() < end for _ in steps)

        while not all(self.each(one_round)):
            pass


@contextmanager
def joined_ranks(distributed: bool, timeout: float) -> Iterator[Ranks]:
    """The ranks of the user's process group or of torchrun, or else this process alone."""
    running = dist.is_available() and dist.is_initialized()
    launched = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1
    if not distributed or not (dist.get_world_size() > 1 if running else launched):
        yield Ranks()
        return
    try:
        if not running:
            # It stays until exit, because a second rendezvous under one launcher is unreliable.
            dist.init_process_group("gloo", timeout=timedelta(seconds=timeout))
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        # Only small messages travel, so gloo serves on every kind of device.
        group = dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))
    except RuntimeError as error:
        raise _unconnected(error) from error
    try:
        yield Ranks(group, timeout)
    finally:
        dist.destroy_process_group(group)
        # Freed at once, it can deadlock in PyTorch 2.6, whose threads may still need the interpreter lock.
        _LAST_GROUP[:] = [group]


def _unconnected(error: Exception) -> RuntimeError:
    return RuntimeError(
        "The ranks could not connect. Check that all have started. On several machines, set "
        "GLOO_SOCKET_IFNAME on each to the interface that reaches the others, such as eth0: by default gloo "
        "uses the address of the host's name, which may be loopback. Besides the master port, every rank "
        "listens on ports that the system picks, so allow all TCP ports between the machines. "
        f"({_first_line(error)})"
    )


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200]


def _lost(error: Exception) -> RuntimeError:
    return RuntimeError(
        "Another rank died, or was silent for longer than `timeout`. Finished shards are kept: run the same "
        f"command again to resume. ({_first_line(error)})"
    )
