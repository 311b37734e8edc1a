"""Kernel calls that one thread prepares and another makes.

On a small picture, preparing a call takes Python about as long as the kernel runs. Two threads that each did both would
spend their time handing the GIL back and forth. This way one does all the Python, and the other hardly needs the GIL.
"""

import functools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from codecfilt.core.arrays import Array
from codecfilt.kernels.jit import Kernel, kernel
from codecfilt.kernels.simd import call_entry

# Before the words of each call: the address of its kernel, and how many they are.
_HEADER, _HEADER_WORDS = struct.Struct("qq"), 2


class Postponed:
    """The calls are made in the order in which they were added. Until then, only they may touch their arrays."""

    def __init__(self) -> None:
        self._words: list[bytes] = []
        self._arguments: list[tuple[Any, ...]] = []

    def add(self, work: Kernel, *arguments: Any) -> None:
        entry, words = work.prepared(arguments)
        self._words += _HEADER.pack(entry.address, len(words) // 8), words
        self._arguments.append(arguments)

    def take(self) -> Callable[[], None]:
        """A function that makes the calls added so far, and releases the GIL once for them all."""
        words, arguments = np.frombuffer(b"".join(self._words), np.int64), self._arguments
        self._words, self._arguments = [], []
        return functools.partial(_make_calls, words, arguments)


def _make_calls(words: Array, kept_alive: list[tuple[Any, ...]]) -> None:
    _call_each(words)


@kernel
def _call_each(words: Array) -> None:
    at = 0
    while at < words.size:
        call_entry(words, (at + _HEADER_WORDS,), words[at])
        at += _HEADER_WORDS + words[at + 1]
