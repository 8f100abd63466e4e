"""`tune` on 200 file types of Zipf popularity and 20 servers, with equal and unequal sizes."""

from benchmarks.tuned_policies import MOST_LOSS, on_large_network
from testkit.networks import zipf


def measure():
    yield from on_large_network("200 file types", zipf(), -MOST_LOSS)
    yield from on_large_network("200 file types of unequal sizes", zipf(size_spread=1), -MOST_LOSS)
