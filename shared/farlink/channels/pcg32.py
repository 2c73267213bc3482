"""The PCG32 generator (O'Neill's XSH RR, with the reference seeding), for the noise of Ben Lynn's picture contest."""

import numpy as np

from farlink.kernels.arrays import Symbols, Table
from farlink.kernels.jit import kernel

_MULTIPLIER = 6364136223846793005
_MODULUS = 1 << 64


def outputs(seed: int, stream: int, position: int, count: int) -> Table:
    """`count` 32-bit outputs, from number `position` on."""
    increment = 2 * stream + 1
    steps = position + 1  # seeding ends with one step
    # After s steps the state is a^s x + c (a^s - 1) / (a - 1); the wider modulus keeps the division exact.
    power = pow(_MULTIPLIER, steps, _MODULUS * (_MULTIPLIER - 1))
    state = power * (increment + seed) + increment * ((power - 1) // (_MULTIPLIER - 1))
    return _generate(np.array([state % _MODULUS, increment], np.uint64), count)


def contest_flips(seed: int, stream: int, threshold: int, position: int, count: int) -> Symbols:
    """1 where an output, modulo 32768, is below `threshold`."""
    return (outputs(seed, stream, position, count) % 32768 < threshold).view(np.uint8)


@kernel
def _generate(start: Table, count: int) -> Table:
    """`count` outputs of the generator whose (state, increment) is `start`."""
    state, increment = start[0], start[1]
    generated = np.empty(count, np.uint32)
    for index in range(count):
        folded = np.int64(np.uint32(((state >> np.uint64(18)) ^ state) >> np.uint64(27)))
        rotation = np.int64(state >> np.uint64(59))
        generated[index] = (folded >> rotation) | (folded << (32 - rotation))
        state = state * np.uint64(_MULTIPLIER) + increment
    return generated
