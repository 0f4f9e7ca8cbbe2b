"""The loop that the iteration and its derivative share.

A *round* is a few plain steps, and then a test and an extrapolation.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import lax

from .._common import select, while_loop, whole
from .columns import Columns, Flags

T = TypeVar("T")
_STEPS_PER_ROUND = 8


def stepped(change: Callable[[Columns], Columns], t: Columns, steps: int) -> Columns:
    return lax.fori_loop(0, steps, lambda _, a: a + change(a), whole(t)) if steps else t


class Budget(NamedTuple):
    steps: int
    is_exact: bool  # all of them are taken, so no loop is open

    @property
    def per_round(self) -> int:
        return min(_STEPS_PER_ROUND, self.steps)

    @property
    def rounds(self) -> int:
        return self.steps // self.per_round

    @property
    def odd_steps(self) -> int:
        """These come before the first round."""
        return self.steps % self.per_round if self.is_exact else 0

    def run(self, advance: Callable[[T], T], goes_on: Callable[[T], Flags], start: T) -> T:
        """A member that has stopped keeps its state, so the others cannot change it."""

        def for_the_rest(state: T) -> T:
            return select(goes_on(state), advance(state), state)

        if self.is_exact:
            return lax.fori_loop(0, self.rounds, lambda _, a: for_the_rest(a), whole(start))
        return while_loop(lambda state: goes_on(state).any(), for_the_rest, start)
