"""Passes over the bytes of a large file, each far faster than parsing it."""

from collections.abc import Iterator

import numpy as np

from robustm._io.source import Bytes

_BLOCK_BYTES = 1 << 18  # small enough to stay in the processor's cache


def count(data: Bytes, start: int, character: str) -> int:
    """Count an ASCII character."""
    return sum(int(np.count_nonzero(block == ord(character))) for block in _blocks(data, start, 0))


def has_lone_return(data: Bytes, start: int) -> bool:
    """Look for old Mac line ends, which pandas does not always treat as it does the others."""
    return data.find(b"\r", start) >= 0 and any(
        ((block[:-1] == ord("\r")) & (block[1:] != ord("\n"))).any()
        for block in _blocks(data, start, 1)
    )


def has_inner_quote(data: Bytes, start: int, sep: str | None) -> bool:
    """Look for a quote that is not at the edge of a cell: pandas reads "1"5 as 15."""
    if data.find(b'"', start) < 0:
        return False
    is_edge = np.zeros(256, dtype=bool)
    is_edge[list(f'"\r\n{sep or ""}'.encode())] = True
    for block in _blocks(data, start, 2):
        before = np.flatnonzero(block[1:-1] == ord('"'))
        if not (is_edge[block[before]] | is_edge[block[before + 2]]).all():
            return True
    return False


def _blocks(data: Bytes, start: int, overlap: int) -> Iterator[np.ndarray]:
    content = np.frombuffer(data, np.uint8, offset=start)
    return (content[n : n + _BLOCK_BYTES + overlap] for n in range(0, len(content), _BLOCK_BYTES))
