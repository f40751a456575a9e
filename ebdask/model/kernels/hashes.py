"""The hash of docs/hashing.md, for text and for the digits of integers."""

import numpy as np

from ebdask.base.arrays import Hashes, Integers
from ebdask.model.kernels import compiled

U = np.uint64
GOLDEN = U(0x9E3779B97F4A7C15)
ZEROS = U(0x3030303030303030)


@compiled
def _mix(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> U(30))) * U(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> U(27))) * U(0x94D049BB133111EB)
    return value ^ (value >> U(31))


@compiled
def hash_texts(words: Hashes, offsets: Integers) -> Hashes:
    """`words` has the eight bytes that start at each byte."""
    hashes = np.empty(len(offsets) - 1, U)
    for row in range(len(hashes)):
        start, stop = offsets[row], offsets[row + 1]
        value = _mix(U(stop - start) + GOLDEN)
        for position in range(start, stop, 8):
            beyond = U(8 * max(position + 8 - stop, 0))
            value = _mix(value ^ (words[position] << beyond >> beyond))
        hashes[row] = value
    return hashes


@compiled
def _eight_digits(number: np.uint64) -> np.uint64:
    """A byte for each, with the first lowest. Halves, quarters and eighths are split in step."""
    high = number // U(10_000)
    word = high | (number - high * U(10_000)) << U(32)
    high = (word * U(10_486) >> U(20)) & U(0x0000007F0000007F)  # Each half over 100.
    word = high | (word - high * U(100)) << U(16)
    high = (word * U(103) >> U(10)) & U(0x000F000F000F000F)  # Each quarter over 10.
    return (high | (word - high * U(10)) << U(8)) + ZEROS


@compiled
def hash_counting_numbers(numbers: Hashes) -> Hashes:
    """For numbers from 0 to below 10¹⁶, whose digits fill at most two words."""
    hashes = np.empty(len(numbers), U)
    for row, number in enumerate(numbers):
        is_long = number >= U(10**8)
        leading = number // U(10**8) if is_long else number
        digits = 1
        for power in (10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000):
            digits += leading >= U(power)
        unused = U(64 - 8 * digits)
        first = _eight_digits(leading) >> unused
        if is_long:
            last = _eight_digits(number - leading * U(10**8))
            first |= last << U(8 * digits - 8) << U(8)
            hashes[row] = _mix(_mix(_mix(U(digits + 8) + GOLDEN) ^ first) ^ (last >> unused))
        else:
            hashes[row] = _mix(_mix(U(digits) + GOLDEN) ^ first)
    return hashes
