"""Hot keys and joins for RDDs of (key, value) pairs."""

from __future__ import annotations

import heapq
import logging
import pickle
import random
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from unskew._errors import Error

if TYPE_CHECKING:
    from pyspark import RDD

__all__ = ["hot_keys", "join"]

# The functions that run on executors are all defined inside others. That way they are pickled whole, and executors
# need not have this package.

_LOG = logging.getLogger("unskew")
_METHODS = {"inner": "join", "left": "leftOuterJoin", "right": "rightOuterJoin", "full": "fullOuterJoin"}
_SAMPLED_ROWS_PER_PARTITION = 4096
_MAX_KEYS = 200
_MIN_SHARE = 0.01
_MIN_ROWS_OF_KEY = 200
_MIN_SAMPLED_ROWS_OF_KEY = 10
# A hot key's matches are broadcast up to this size. Beyond it, both sides are salted.
_MAX_MATCHES = 1000
_MAX_MATCH_BYTES = 1 << 20


def _check_is_rdd(rdd: object) -> None:
    if not hasattr(type(rdd), "mapPartitionsWithIndex"):
        raise Error("invalid_spec", f"This needs an RDD of (key, value) pairs, but got a {type(rdd).__name__}.")


def _estimate(rdd: RDD[Any]) -> tuple[int, Counter[Hashable]]:
    """The number of rows, and the estimated rows of the frequent keys. It reads the RDD once."""
    size, most_keys, least = _SAMPLED_ROWS_PER_PARTITION, _MAX_KEYS, _MIN_SAMPLED_ROWS_OF_KEY

    def of_partition(index: int, pairs: Iterable[Any]) -> Iterator[tuple[int, Counter[Hashable]]]:
        # Whenever the sample is full, half of it is dropped and rows are drawn half as often.
        chance, sample, rows, step, drawn = random.Random(index), list[Hashable](), 0, 1, 1
        for rows, pair in enumerate(pairs, 1):
            if rows == drawn:
                sample.append(pair[0])
                if len(sample) == 2 * size:
                    sample, step = chance.sample(sample, size), 2 * step
                drawn += chance.randint(1, 2 * step - 1)
        frequent = [
            (key, count) for key, count in Counter(sample).most_common(most_keys) if step == 1 or count >= least / 2
        ]
        yield rows, Counter({key: round(count * rows / len(sample)) for key, count in frequent})

    def merged(first: tuple[int, Counter[Hashable]], second: tuple[int, Counter[Hashable]]) -> Any:
        return first[0] + second[0], Counter(dict((first[1] + second[1]).most_common(10 * most_keys)))

    return rdd.mapPartitionsWithIndex(of_partition).fold((0, Counter()), merged)


def hot_keys(rdd: RDD[Any]) -> list[tuple[Any, float]]:
    """The keys that hold at least 1% of a pair RDD's rows, as (key, share) pairs with the heaviest first.

    The shares are estimated from a sample. The RDD is computed once.
    """
    _check_is_rdd(rdd)
    rows, counts = _estimate(rdd)
    return [(key, count / rows) for key, count in counts.most_common() if count >= _MIN_SHARE * rows]


def _matches(rdd: RDD[Any], keys: set[Hashable]) -> dict[Hashable, list[Any] | None]:
    """The values of each of `keys`, or `None` for a key with too many to broadcast."""
    most, most_bytes = _MAX_MATCHES, _MAX_MATCH_BYTES

    def merged(found: dict[Hashable, Any], more: dict[Hashable, Any]) -> dict[Hashable, Any]:
        for key, values in more.items():
            known = found.get(key, [])
            both = None if known is None or values is None else known + values
            found[key] = both if both and len(both) <= most and len(pickle.dumps(both)) <= most_bytes else None
        return found

    def of_partition(pairs: Iterable[Any]) -> Iterator[dict[Hashable, Any]]:
        found: dict[Hashable, list[Any]] = {}
        for key, value in pairs:
            if key in keys and len(found.setdefault(key, [])) <= most:
                found[key].append(value)
        yield merged({}, found)

    return {key: [] for key in keys} | rdd.mapPartitions(of_partition).fold({}, merged)


def _joined_to_broadcast(rdd: RDD[Any], matches: dict[Hashable, list[Any]], is_left: bool, is_kept: bool) -> RDD[Any]:
    shared = rdd.context.broadcast({key: values or [None] * is_kept for key, values in matches.items()})

    def joined(pairs: Iterable[Any]) -> Iterator[Any]:
        of_key = shared.value
        for key, value in pairs:
            for other in of_key.get(key, ()):
                yield key, (value, other) if is_left else (other, value)

    return rdd.mapPartitions(joined)


def _joined_in_a_grid(left: RDD[Any], right: RDD[Any], keys: set[Hashable], partitions: int) -> RDD[Any]:
    """A row's salt is the partition that it is in, since that is the same when a task is retried."""
    rows = min(left.getNumPartitions(), partitions)
    columns = min(right.getNumPartitions(), max(2 * partitions // rows, 1))

    def in_row(index: int, pairs: Iterable[Any]) -> Iterator[Any]:
        return (
            ((key, index % rows, column), value) for key, value in pairs if key in keys for column in range(columns)
        )

    def in_column(index: int, pairs: Iterable[Any]) -> Iterator[Any]:
        return (((key, row, index % columns), value) for key, value in pairs if key in keys for row in range(rows))

    joined = left.mapPartitionsWithIndex(in_row).join(right.mapPartitionsWithIndex(in_column), partitions)
    return joined.map(lambda pair: (pair[0][0], pair[1]))


def _hot_by_side(left: RDD[Any], right: RDD[Any], partitions: int) -> list[set[Hashable]]:
    """Each hot key is given to the side that has more of it."""
    (left_rows, of_left), (right_rows, of_right) = _estimate(left), _estimate(right)
    even = max((left_rows + right_rows) / partitions, _MIN_ROWS_OF_KEY)
    loads = {key: max(of_left[key], of_right[key], of_left[key] * of_right[key]) for key in {*of_left, *of_right}}
    hot = [key for key in heapq.nlargest(_MAX_KEYS, loads, loads.__getitem__) if loads[key] >= even / 2]
    hot = hot if hot and loads[hot[0]] >= even else []
    return [{key for key in hot if (of_right[key] > of_left[key]) == side} for side in (0, 1)]


def _default_partitions(left: RDD[Any], right: RDD[Any]) -> int:
    if left.context.getConf().contains("spark.default.parallelism"):
        return left.context.defaultParallelism
    return max(left.getNumPartitions() + right.getNumPartitions(), 1)


def join(left: RDD[Any], right: RDD[Any], how: str = "inner", numPartitions: int | None = None) -> RDD[Any]:
    """Gives the rows of `left.join(right)`, or of the outer join that `how` names: "left", "right" or "full".

    It samples both RDDs when it is called. The rows of hot keys skip the shuffle and meet a broadcast of their matches,
    or are salted where both sides have many. Both RDDs are computed several times, so they must give the same rows each
    time, and are worth caching if they are costly. The result is not partitioned by key.
    """
    _check_is_rdd(left)
    _check_is_rdd(right)
    kind = "full" if how == "outer" else str(how).lower().replace("_", "").removesuffix("outer")
    if kind not in _METHODS:
        raise Error("invalid_spec", f"`how` must be inner, left, right or full, but is {how!r}.")
    partitions = numPartitions or _default_partitions(left, right)
    by_side = _hot_by_side(left, right, partitions)
    hot = by_side[0] | by_side[1]
    if not hot:
        _LOG.info("unskew.rdd.join makes the plain call: no key is hot.")
        plain: RDD[Any] = getattr(left, _METHODS[kind])(right, numPartitions)
        return plain
    others = [rdd.filter(lambda pair: pair[0] not in hot) for rdd in (left, right)]
    parts, salted = [getattr(others[0], _METHODS[kind])(others[1], partitions)], set[Hashable]()
    for keys, rdd, other, name in zip(by_side, (left, right), (right, left), ("left", "right")):
        matches = _matches(other, keys) if keys else {}
        salted |= {key for key, values in matches.items() if values is None}
        if few := {key: values for key, values in matches.items() if values is not None}:
            parts.append(_joined_to_broadcast(rdd, few, name == "left", kind in (name, "full")))
    if salted:
        parts.append(_joined_in_a_grid(left, right, salted, partitions))
    _LOG.info("unskew.rdd.join broadcasts the matches of %d hot keys, and salts %d.", len(hot - salted), len(salted))
    return left.context.union(parts)
