"""The inner loops of `dense` and `auction`, in LLVM's portable vectors.

Each searches for a minimum and its index, which Numba cannot vectorize.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchslice.transport.cpu.jit import intrinsic

LANES = 8
# A column's tag is its index, plus this if a row holds it. Of equally near columns a free one wins.
TAKEN = 1 << 13
# The rows of the table of reals, and of the table of whole numbers, that `scan` works in.
PRICE, OPEN_PRICE, DISTANCE, CLOSED_AT = range(4)
OWNER, COLUMN, VIA, TAG, CLOSED = range(5)

_INTEGER = ir.IntType(64)
_REALS, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(_INTEGER, LANES)
_NO_KEYS = _INTEGERS([2**63 - 1] * LANES)


def padded(count: int) -> int:
    """The width of a table that holds `count` columns in whole vectors."""
    return -(-count // LANES) * LANES


class _Table:
    """A C-contiguous matrix of 64-bit items, among an intrinsic's arguments."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder, self.data = builder, array.data
        self.width = builder.extract_value(array.shape, 1)
        self.vector = _REALS if kind.dtype == types.float64 else _INTEGERS

    def item(self, row: Any, column: Any) -> Any:
        row, column = (_INTEGER(at) if isinstance(at, int) else at for at in (row, column))
        index = self.builder.add(self.builder.mul(row, self.width), column)
        return self.builder.gep(self.data, [index])

    def load(self, row: Any, column: Any) -> Any:
        return self.builder.load(self._lanes(row, column), align=8)

    def store(self, row: Any, column: Any, vector: Any) -> None:
        self.builder.store(vector, self._lanes(row, column), align=8)

    def _lanes(self, row: Any, column: Any) -> Any:
        return self.builder.bitcast(self.item(row, column), self.vector.as_pointer())


def _tables(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [
        _Table(context, builder, kind, value) if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), LANES)(lanes))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    return _pick(builder, builder.insert_element(empty, value, _INTEGER(0)), [0] * LANES)


def _keys(builder: Any, values: Any, tags: Any) -> Any:
    """Tags replace the last 14 bits of values from 0 up, so one integer minimum finds both."""
    bits = builder.bitcast(values, _INTEGERS)
    return builder.or_(builder.and_(bits, _INTEGERS([-2 * TAKEN] * LANES)), tags)


def _ordered(builder: Any, first: Any, second: Any) -> tuple[Any, Any]:
    less, more = (builder.icmp_signed(sign, first, second) for sign in "<>")
    return builder.select(less, first, second), builder.select(more, first, second)


def _least_lane(builder: Any, keys: Any) -> Any:
    """The least key, in every lane."""
    for step in 4, 2, 1:
        keys = _ordered(builder, keys, _pick(builder, keys, [k ^ step for k in range(LANES)]))[0]
    return keys


def _column(builder: Any, keys: Any) -> Any:
    return builder.and_(builder.extract_element(keys, _INTEGER(0)), _INTEGER(TAKEN - 1))


@intrinsic
def two_cheapest(typing_context: Any, costs: Any, row: Any, reals: Any, whole: Any) -> Any:
    """The two columns with the least cost plus price for `row`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        costs, row, reals, whole = _tables(context, builder, signature, arguments)
        best, second = (cgutils.alloca_once_value(builder, _NO_KEYS) for _ in range(2))
        with cgutils.for_range_slice(builder, _INTEGER(0), reals.width, _INTEGER(LANES)) as (j, _):
            values = builder.fadd(costs.load(row, j), reals.load(PRICE, j))
            keys = _keys(builder, values, whole.load(TAG, j))
            low, high = _ordered(builder, keys, builder.load(best))
            builder.store(low, best)
            builder.store(_ordered(builder, high, builder.load(second))[0], second)
        best, second = builder.load(best), builder.load(second)
        least = _least_lane(builder, best)
        others = builder.select(builder.icmp_signed("==", best, least), second, best)
        columns = [_column(builder, keys) for keys in (least, _least_lane(builder, others))]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(types.int64, 2)(costs, types.int64, reals, whole), emit


@intrinsic
def scan(typing_context: Any, costs: Any, row: Any, offset: Any, reals: Any, whole: Any) -> Any:
    """A step of Dijkstra's search: reach the open columns through `row`; return the nearest."""

    def emit(context: Any, builder: Any, *given: Any) -> Any:
        costs, row, offset, reals, whole = _tables(context, builder, *given)
        rows, offsets = _splat(builder, row), _splat(builder, offset)
        best = cgutils.alloca_once_value(builder, _NO_KEYS)
        with cgutils.for_range_slice(builder, _INTEGER(0), reals.width, _INTEGER(LANES)) as (j, _):
            new = builder.fadd(builder.fadd(costs.load(row, j), reals.load(OPEN_PRICE, j)), offsets)
            old = reals.load(DISTANCE, j)
            nearer = builder.fcmp_ordered("<", new, old)
            distances = builder.select(nearer, new, old)
            reals.store(DISTANCE, j, distances)
            whole.store(VIA, j, builder.select(nearer, rows, whole.load(VIA, j)))
            keys = _keys(builder, distances, whole.load(TAG, j))
            builder.store(_ordered(builder, keys, builder.load(best))[0], best)
        return _column(builder, _least_lane(builder, builder.load(best)))

    return types.int64(costs, types.int64, types.float64, reals, whole), emit


@intrinsic
def children_below(
    typing_context: Any, tree: Any, node: Any, points: Any, row: Any, limit: Any, bounds: Any
) -> Any:
    """Bound price + squared distance from below in each child of a node, into `bounds[0]`.

    A node's row has its children's least prices, then their lows and highs along each axis.
    Bit k of the result is set if child k's bound is below `limit`.
    """

    def emit(context: Any, builder: Any, *given: Any) -> Any:
        tree, node, points, row, limit, bounds = _tables(context, builder, *given)

        def most(first: Any, second: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", first, second), first, second)

        total = cgutils.alloca_once_value(builder, tree.load(node, 0))
        with cgutils.for_range(builder, points.width) as axis:
            value = _splat(builder, builder.load(points.item(row, axis.index)))
            start = builder.mul(axis.index, _INTEGER(2 * LANES))
            low, high = (tree.load(node, builder.add(start, _INTEGER(k * LANES))) for k in (1, 2))
            gap = builder.fsub(most(low, value), value)
            gap = most(gap, builder.fsub(value, high))
            builder.store(builder.fadd(builder.load(total), builder.fmul(gap, gap)), total)
        bounds.store(0, 0, builder.load(total))
        below = builder.fcmp_ordered("<", builder.load(total), _splat(builder, limit))
        return builder.zext(builder.bitcast(below, ir.IntType(LANES)), _INTEGER)

    return types.int64(tree, types.int64, points, types.int64, types.float64, bounds), emit


@intrinsic
def lowest_bit(typing_context: Any, bits: Any) -> Any:
    """The index of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit
