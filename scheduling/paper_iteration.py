"""The index as the paper computes it: a slow reference that tests hold the closed form to.

One server treats one queue by a threshold x. At lengths up to x it is passive and the queue pays
λ per second; above x it serves. The other servers always serve. The index is the λ at which
serving at x is exactly as good as not serving.
"""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.errors import RunError

PAPER_STEP = 0.01


def relative_values(replica: Replica, threshold: int, charge: float, cutoff: int = 400) -> Floats:
    """V(0) to V(cutoff): the solution of the paper's linear system for λ = `charge`."""
    file_type = replica.file_type
    lengths = np.arange(cutoff + 1)
    passive = lengths <= threshold
    up = np.where(lengths < cutoff, file_type.arrival_rate, 0.0)
    serving = np.where(passive, replica.others_rate, replica.others_rate + replica.own_rate)
    down = np.where(lengths > 0, serving / file_type.mean_size, 0.0)
    generator = np.diag(down[1:], -1) - np.diag(up + down) + np.diag(up[:-1], 1)

    # β − Q·V = cost. V(0) = 0, so the average cost β takes its column.
    system = csc_array(np.column_stack([np.ones(cutoff + 1), -generator[:, 1:]]))
    costs = file_type.cost.values(lengths) + charge * passive
    values: Floats = spsolve(system, costs)
    # V spans many orders of magnitude; one round of refinement restores its small entries.
    values += spsolve(system, costs - system @ values)
    values[0] = 0
    return values


def gain_from_serving(replica: Replica, length: int, charge: float, cutoff: int = 400) -> float:
    """The paper's E₂V(x) − E₁V(x). The index is the fixed point of this in `charge`."""
    values = relative_values(replica, length, charge, cutoff)
    own = replica.own_rate / replica.file_type.mean_size
    return own * float(values[length - 1] - values[length])


def iterated_index(
    replica: Replica,
    length: int,
    step: float = PAPER_STEP,
    tolerance: float = 1e-10,
    most_steps: int = 10_000_000,
) -> float:
    """λ(length) by the paper's iteration λ ← λ + step · (gain(λ) − λ)."""
    # The system is linear in λ, so two solutions give the gain at every step.
    intercept = gain_from_serving(replica, length, 0)
    slope = gain_from_serving(replica, length, 1) - intercept
    charge = 0.0
    for _ in range(most_steps):
        drift = intercept + slope * charge - charge
        if abs(drift) <= tolerance * abs(charge):
            return charge
        charge += step * drift
    raise RunError(f"the paper's iteration did not settle in {most_steps:,} steps")
