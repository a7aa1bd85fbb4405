"""The keys of a run. Each is derived from where it is used, so no key is carried or reused."""

import enum

from jax import Array

from jaxga._kernels import random
from jaxga.pure.state import State


class Stream(enum.IntEnum):
    """The independent streams of one stage. Renumbering them changes every result."""

    ASK = 0
    TELL = 1
    OBJECTIVE = 2
    MIGRATION = 3
    WAIT = 4
    DUE = 5
    REFINERS = 6


def key_of(state: State, stream: Stream) -> Array:
    generation_key = random.fold_in(random.to_key(state.key), state.generation_in_making + 1)
    return random.fold_in(generation_key, max(state.stage, 0) * 16 + stream)


def run_key_of(state: State) -> Array:
    return random.fold_in(random.to_key(state.key), 0)
