"""An example of a farlink plug-in: one code and one channel."""

from typing import Annotated

import farlink
import numpy as np


class Parity(farlink.Code):
    """One parity bit, decoded by Wagner's rule."""

    distance = 2
    maximum_likelihood = True
    thread_safe = True

    def __init__(self, k: Annotated[int, "message bits a block", range(1, 4097)] = 8) -> None:
        self.k, self.n = k, k + 1

    def encode_blocks(self, messages: np.ndarray) -> np.ndarray:
        return np.column_stack([messages, messages.sum(axis=1) % 2])

    def decode_blocks(self, llrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bits = llrs < 0
        odd = np.flatnonzero(bits.sum(axis=1) % 2)
        bits[odd, np.abs(llrs[odd]).argmin(axis=1)] ^= True
        return bits[:, :-1], (llrs == 0).sum(axis=1) > 1


class Impulses(farlink.Channel):
    """Gaussian noise that is now and then ten times as strong; the receiver does not know when."""

    thread_safe = True

    def __init__(
        self,
        ebn0_db: Annotated[float, "Eb/N0 in dB, between impulses", (-20, 60)] = 6,
        p: Annotated[float, "probability that a symbol meets an impulse", (0, 1)] = 0.01,
    ) -> None:
        self.ebn0_db, self.p = ebn0_db, p

    def carry(self, words: np.ndarray, code: farlink.Code, rng: np.random.Generator) -> np.ndarray:
        variance = 0.5 / code.rate / 10 ** (self.ebn0_db / 10)
        strength = np.where(rng.random(words.shape) < self.p, 10, 1)
        return 2 * (1 - 2.0 * words + strength * rng.normal(0, variance**0.5, words.shape)) / variance
