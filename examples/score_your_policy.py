"""Score a policy of your own. For a full report, give it to the benchmark:

isac-gym benchmark paper-nonindexable --agents none --out results/mine \\
    --policy mine=examples/score_your_policy.py:oldest_first
"""

import numpy as np

from isac_baselines import evaluate, paired_difference, reference
from isac_gym import COMM, IDLE, JOINT


def oldest_first(observation: np.ndarray) -> np.ndarray:
    """Serve the two oldest sources, and send alone where the station is far ahead."""
    monitor, station = observation[0::2], observation[1::2]
    modes = np.full(len(monitor), IDLE)
    for source in np.argsort(-monitor, kind="stable")[:2]:
        modes[source] = COMM if monitor[source] > 3 * station[source] else JOINT
    return modes


if __name__ == "__main__":
    task = "paper-nonindexable"
    mine, whittle = (evaluate(policy, task, episodes=1000) for policy in (oldest_first, "whittle"))
    print(f"J = {mine.cost:.3f} ± {mine.half_width:.3f}")
    print("{:+.3f} ± {:.3f} against Whittle".format(*paired_difference(mine, whittle)))
    print(f"to the lower bound: gap {reference(task).gap_percent(mine.cost):.2f}%")
