"""How idle a server has been, and how that weighs on its share of a file type.

Agents call these functions and the simulator compiles them, so they use only plain loops, and
write their results into what they are given. A share that is not known is NaN.
"""

import math
from collections.abc import MutableSequence, Sequence
from dataclasses import dataclass

# Counting bids and not seconds suits any traffic. The average covers about 500 arrivals.
_BIDS_PER_SAMPLE, _SAMPLES = 32, 32
# Keeps the share of a server that is never idle above zero.
_LEAST_IDLE = 0.02


@dataclass(slots=True)
class IdleMeter:
    """A running average of the fraction of the time in which no queue bids for a server."""

    share: float = math.nan
    samples: int = 0
    bids: int = 0
    heard_at: float = 0.0
    time: float = 0.0
    """The length of the present sample so far."""
    idle_time: float = 0.0


def count_bid(meter: IdleMeter, was_idle: bool, now: float) -> bool:
    """The server hears from a queue. Returns whether that gives it a new `share`."""
    elapsed = now - meter.heard_at if meter.bids else 0.0
    meter.heard_at = now
    meter.bids += 1
    meter.time += elapsed
    meter.idle_time += elapsed * was_idle
    if meter.bids % _BIDS_PER_SAMPLE or not meter.time:
        return False
    # Each sample counts alike, or one quiet night would outweigh the whole of a busy morning.
    former = meter.share if meter.samples else 0.0
    meter.samples += 1
    meter.share = former + (meter.idle_time / meter.time - former) / min(meter.samples, _SAMPLES)
    meter.time = meter.idle_time = 0.0
    return True


def fill_in_unknown(heard: Sequence[float], idle: MutableSequence[float]) -> None:
    """A server that has not said counts as the average of those that have, or else as idle."""
    total, count = 0.0, 0
    for share in heard:
        if not math.isnan(share):
            total += share
            count += 1
    for number, share in enumerate(heard):
        idle[number] = share if not math.isnan(share) else total / count if count else 1.0


def weigh_shares(
    rates: Sequence[float], idle: Sequence[float], factors: MutableSequence[float]
) -> None:
    """For each of a file type's servers, its share weighed by idleness ÷ its share by rate."""
    pooled = weighed = 0.0
    for number, rate in enumerate(rates):
        spare = idle[number] + _LEAST_IDLE
        factors[number] = spare * math.sqrt(spare)
        pooled += rate
        weighed += rate * factors[number]
    for number in range(len(rates)):
        factors[number] *= pooled / weighed
