"""The rule of eviction, on entries in memory that each have a footprint of 1."""

from whittlecdn.evaluation.cache_savings import MemorySegments
from whittlecdn.scheduling.eviction import Segment, evict, footprint, promote


def after(keys, capacity):
    """The segments, once each key has been asked for as the gateway does it."""
    segments = MemorySegments()
    for key in keys:
        if any(key in kept for kept in contents(segments)):
            promote(segments, key, capacity)
        else:
            segments.put(key, 1)
            list(evict(segments, capacity, in_use={key}))
    return segments


def contents(segments):
    return [list(segments.oldest_first(segment)) for segment in Segment]


def test_a_footprint_is_whole_blocks_and_a_record():
    assert list(map(footprint, [0, 1, 4096, 4097])) == [1024, 5120, 5120, 9216]


def test_one_pass_over_many_files_leaves_the_popular_ones():
    popular = list(range(8))
    segments = after([*popular, *popular, *range(100, 1100)], capacity=10)
    assert contents(segments) == [[1098, 1099], popular]


def test_a_fifth_stays_open_to_new_files():
    segments = after([*range(10), *range(10)], capacity=10)
    assert contents(segments) == [[0, 1], list(range(2, 10))]


def test_new_favourites_replace_old_ones():
    twice = [key for key in range(20) for _ in range(2)]
    assert contents(after(twice, capacity=5)) == [[15], [16, 17, 18, 19]]


def test_probation_goes_first_and_what_is_in_use_stays():
    segments = after([0, 0, 1, 2, 3], capacity=10)
    segments.put(4, 9)
    assert list(evict(segments, 10, in_use={2, 4})) == [1, 3, 0]
    assert list(evict(segments, 1, in_use={2, 4})) == []
    assert contents(segments) == [[2, 4], []]
