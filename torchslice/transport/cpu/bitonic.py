"""Batcher's bitonic sorting networks, over SIMD registers.

A network is a fixed list of comparisons, and each puts the lesser of two places first. There are
O(N log² N) of them, but a whole vector of comparisons is one min and one max instruction. There are
no branches, so on short runs it beats quicksort, and no input is slow.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numba import types

from torchslice.transport.cpu.jit import intrinsic
from torchslice.transport.cpu.vectors import VECTOR_BYTES, Vectors

# A block is sorted whole, and takes half of the registers. A chunk is the step of a merge: a longer
# one needs fewer scalar decisions, and more comparisons for each key.
_BLOCK_VECTORS = 16 if VECTOR_BYTES == 64 else 8
_CHUNK_VECTORS = 4
BLOCK_BYTES = _BLOCK_VECTORS * VECTOR_BYTES
CHUNK_BYTES = _CHUNK_VECTORS * VECTOR_BYTES


def halvings(size: int) -> list[int]:
    """size/2, size/4, ..., 1."""
    return [size >> shift for shift in range(1, size.bit_length())]


def merge_masks(size: int) -> list[int]:
    """Comparing place i with i ^ mask, for each of these, merges sorted halves of `size` places."""
    return [size - 1, *halvings(size // 2)]


def exchange_rows(simd: Vectors, vectors: Sequence[Any], masks: Sequence[int]) -> list[Any]:
    """In every lane, order vector i against vector i ^ mask, for each mask in turn."""
    result = list(vectors)
    for mask in masks:
        for low in range(len(result)):
            if low < (high := low ^ mask):
                result[low], result[high] = simd.min_max(result[low], result[high])
    return result


def exchange_lanes(
    simd: Vectors, vectors: Sequence[Any], masks: Sequence[int], places: Sequence[int] = ()
) -> list[Any]:
    """In each pair of vectors, order place i against place i ^ mask, for each mask in turn.

    `places` numbers the pair's lanes, by default in order. One register takes the lesser member of
    every comparison and the other the greater, so that no lane is wasted.
    """
    places = places or range(2 * simd.lanes)
    result = []
    for first, second in zip(vectors[::2], vectors[1::2], strict=True):
        held = places
        for mask in masks:
            lesser = [place for place in places if place < place ^ mask]
            greater = [place ^ mask for place in lesser]
            first, second = simd.min_max(
                simd.shuffle(first, second, [held.index(place) for place in lesser]),
                simd.shuffle(first, second, [held.index(place) for place in greater]),
            )
            held = lesser + greater
        for half in (places[: simd.lanes], places[simd.lanes :]):
            result.append(simd.shuffle(first, second, [held.index(place) for place in half]))
    return result


def _merge(simd: Vectors, first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    """Merge two ascending runs of equally many vectors."""
    backwards = range(simd.lanes - 1, -1, -1)
    vectors = [*first, *(simd.shuffle(vector, vector, backwards) for vector in reversed(second))]
    vectors = exchange_rows(simd, vectors, halvings(len(vectors)))
    return exchange_lanes(simd, vectors, halvings(simd.lanes))


def _sort(simd: Vectors, vectors: Sequence[Any]) -> list[Any]:
    if len(vectors) > 2:
        half = len(vectors) // 2
        return _merge(simd, _sort(simd, vectors[:half]), _sort(simd, vectors[half:]))
    sizes = reversed(halvings(4 * simd.lanes)[:-1])
    return exchange_lanes(simd, vectors, [mask for size in sizes for mask in merge_masks(size)])


def _sorter(vectors: int) -> Any:
    @intrinsic
    def sort_vectors(typing_context: Any, source: Any, out: Any, start: Any) -> Any:
        """Sort the vectors of `source` that begin at `start` into the same place in `out`."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            simd = Vectors(context, builder, signature.args[0])
            source, out, start = arguments
            simd.store(out, start, _sort(simd, simd.load(source, start, vectors)))

        return types.void(source, out, types.intp), emit

    return sort_vectors


sort_block, sort_chunk = _sorter(_BLOCK_VECTORS), _sorter(_CHUNK_VECTORS)


@intrinsic
def merge_chunks(
    typing_context: Any, source: Any, start: Any, out: Any, carried: Any, low: Any, high: Any
) -> Any:
    """Merge the sorted chunks at `source[start]` and `out[carried]`.

    The upper half of the result goes to `out[high]`, and then the lower half to `out[low]`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        simd = Vectors(context, builder, signature.args[0])
        source, start, out, carried, low, high = arguments
        merged = _merge(
            simd, simd.load(out, carried, _CHUNK_VECTORS), simd.load(source, start, _CHUNK_VECTORS)
        )
        simd.store(out, high, merged[_CHUNK_VECTORS:])
        simd.store(out, low, merged[:_CHUNK_VECTORS])

    return types.void(source, types.intp, out, types.intp, types.intp, types.intp), emit


@intrinsic
def copy_chunk(typing_context: Any, source: Any, start: Any, out: Any, position: Any) -> Any:
    """Copy the chunk at `source[start]` to `out[position]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        simd = Vectors(context, builder, signature.args[0])
        source, start, out, position = arguments
        simd.store(out, position, simd.load(source, start, _CHUNK_VECTORS))

    return types.void(source, types.intp, out, types.intp), emit
