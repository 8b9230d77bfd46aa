"""How a sampler reaches the multinomial steps inside a user's function while it is traced."""

import abc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from jax.extend.core import get_opaque_trace_state

from ...errors import InputError

_EXITS_A_STEP = 64  # a model with more shares its sensitivities between that many times more steps
current: ContextVar["Steering | None"] = ContextVar("steering", default=None)


class Steering(abc.ABC):
    """Decides the moves of each multinomial solve, in the order that they are made.

    A solve's steps fall into blocks. Beside the people, it may carry some arrays along; and if it
    is `expected`, it notes a number for each exit, which is added up over each block.
    """

    expected: bool  # whether draws are replaced by their means

    @abc.abstractmethod
    def begin(self, blocks: np.ndarray, exits: int) -> list[Any]:
        """What is carried. `blocks` has the block of each step."""

    @abc.abstractmethod
    def move(self, carried: list[Any], block: Any, step: Any) -> tuple[list[Any], Any, Any]:
        """For a `multinomial.Step`: the change in what is carried, the notes, and the moves."""

    @abc.abstractmethod
    def end(self, carried: Any, notes: Any) -> None:
        """Keep what a solve has found. What it carried comes as one vector."""

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Steer the solves that are traced in this block."""
        self._trace, self._keys = get_opaque_trace_state(), list[Any]()
        token = current.set(self)
        try:
            yield
        finally:
            current.reset(token)

    def admit(self, key: Any) -> None:
        """Refuse a solve that cannot be steered, or whose weight would be wrong."""
        if get_opaque_trace_state() != self._trace:
            raise InputError(
                "A solve inside your own `jit`, `scan` or `cond` cannot be guided. Use "
                "`Model.stepwise`, or the method twin."
            )
        if any(key is other for other in self._keys):
            raise InputError(
                "Two solves share one key, so they cannot be guided. Split it, or use the method "
                "twin. Outside `Compartments.model`, reading a counter by stratum is a second "
                "solve."
            )
        self._keys.append(key)


def block_length(exits: int) -> int:
    """The most steps in a block."""
    return math.ceil(exits / _EXITS_A_STEP)


def in_blocks(rows: np.ndarray, exits: int) -> np.ndarray:
    """The block of each step. None spans one of `rows`, the steps at which a run is saved."""
    longest, blocks = block_length(exits), [-1]
    for steps in filter(None, np.diff(rows)):
        blocks += list(blocks[-1] + 1 + np.arange(steps) * math.ceil(steps / longest) // steps)
    return np.array(blocks[1:], int)
