"""How much of a policy's gain over a load balancer is left when clients are slower."""

from pydantic import BaseModel, ConfigDict

from whittlecdn.evaluation.inputs import Progress
from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.evaluation.sweeps.grid import Setting
from whittlecdn.scheduling.network import Network
from whittlecdn.scheduling.policies import POLICIES, Policy
from whittlecdn.scheduling.scenario import Scenario

LOAD_BALANCER = POLICIES["least-conn"]

_SPEEDS = (4, 2, 1, 0.5, 0.25)
"""As multiples of a server's rate."""


class ClientSpeed(BaseModel):
    """The mean download times of clients with one rate."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    client_rate: float | None = None
    """None for no limit."""
    in_servers: float | None = None
    """That rate, over the median server's."""
    balancer_time: float
    policy_time: float

    @property
    def ratio(self) -> float:
        return self.policy_time / self.balancer_time


def by_client_speed(
    experiment: Experiment, policy: Policy, unlimited: ClientSpeed, progress: Progress
) -> list[ClientSpeed]:
    """From the fastest clients to the slowest, starting with the experiment's own, `unlimited`."""
    scenario = experiment.scenario
    server_rate, most = scenario.median_rate, top_speed(scenario)
    # A limit above the servers' summed rates is the same as none.
    speeds = [speed for speed in _SPEEDS if speed <= 1 or speed * server_rate < most]
    found = [unlimited]
    for number, speed in enumerate(speeds, start=1):
        rate = speed * server_rate
        limited = Setting(client_rate=rate).applied_to(experiment)
        theirs, ours = (limited.run(each).mean_time for each in (LOAD_BALANCER, policy))
        if theirs and ours:
            found.append(
                ClientSpeed(
                    client_rate=rate, in_servers=speed, balancer_time=theirs, policy_time=ours
                )
            )
        progress(number / len(speeds))
    return found


def top_speed(scenario: Scenario) -> float:
    """The most that any one download can get."""
    return float(Network.of(scenario).top_speeds.max())
