"""A strict, quick check of the lines of a Matrix Market body.

SciPy's parser is fast, but it reads the start of a number and drops the rest, and some input
crashes it. So it gets only what this automaton accepts: lines of indices and one number as in C.
"""

import functools

import numba
import numpy as np
from numpy.typing import NDArray

MOST_DIGITS = 21  # SciPy is reported to crash on longer numbers
REJECT, LINE_START = 0, 1
DIGITS, BLANKS = b"0123456789", b" \t"


def count_clean_lines(body: bytes, offset: int, indices: int, has_value: bool) -> int | None:
    """The number of entries from `offset` on, or None if any line is not clean."""
    middle = body.find(b"\n", (offset + len(body)) // 2) + 1 or len(body)
    characters = np.frombuffer(body, np.uint8)
    table = _automaton(indices, has_value)
    count = _run(table, characters[offset:middle], characters[middle:])
    return count if count >= 0 else None


@functools.cache
def _automaton(indices: int, has_value: bool) -> NDArray[np.uint8]:
    """table[state, byte] is the next state. State 2 is the start of a line after an entry."""
    table = np.full((256, 256), REJECT, np.uint8)
    unused = iter(range(3, 256))

    def step(sources: list[int], characters: bytes, target: int | None = None) -> int:
        target = next(unused) if target is None else target
        table[np.ix_(sources, list(characters))] = target
        return target

    def run_of(sources: list[int], characters: bytes) -> int:
        state = step(sources, characters)
        return step([state], characters, state)

    state = step([LINE_START], BLANKS + b"\n", LINE_START)
    for _ in range(indices):
        ends = [run_of([state], DIGITS)]
        state = run_of(ends, BLANKS)
    if has_value:
        whole = [state, step([state], b"-")]
        fraction, ends = [step(whole, b".")], []
        for _ in range(MOST_DIGITS):
            whole, fraction = [step(whole, DIGITS)], [step(fraction, DIGITS)]
            ends += [*whole, step(whole, b".", fraction[0])]
        letter = step(ends, b"eE")
        ends.append(run_of([letter, step([letter], b"+-")], DIGITS))
        state = run_of(ends, BLANKS)
    table[step([*ends, state], b"\n", 2)] = table[LINE_START]
    return table


@numba.njit(cache=True, nogil=True)
def _run(table: NDArray[np.uint8], first: NDArray[np.uint8], second: NDArray[np.uint8]) -> int:
    # Each look-up waits for the one before, so two halves at once take the time of one.
    a = b = np.uint8(LINE_START)
    count = 0
    common = min(len(first), len(second))
    for i in range(common):
        a, b = table[a, first[i]], table[b, second[i]]
        count += (a == 2) + (b == 2)
    for byte in first[common:]:
        a = table[a, byte]
        count += a == 2
    for byte in second[common:]:
        b = table[b, byte]
        count += b == 2
    a, b = table[a, ord("\n")], table[b, ord("\n")]
    return -1 if a == REJECT or b == REJECT else count + (a == 2) + (b == 2)
