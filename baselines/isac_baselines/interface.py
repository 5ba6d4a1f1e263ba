"""What the layers below may use besides the public names. It is not public."""

from isac_baselines.policies.ranking import keep_top
from isac_baselines.policies.reference import TOLERANCE, check_observation, policy_spaces
from isac_baselines.scoring.controllers import NotStationaryError, controller_for
from isac_baselines.scoring.evaluation import has_optimum
from isac_baselines.scoring.exact import single_actions
from isac_baselines.scoring.simulation import MAX_EPISODES, horizon
from isac_baselines.solvers.limits import check_memory
from isac_baselines.solvers.states import state_ages
from isac_baselines.solvers.truncation import KEPT_CAP, capped

__all__ = [
    "KEPT_CAP",
    "MAX_EPISODES",
    "TOLERANCE",
    "NotStationaryError",
    "capped",
    "check_memory",
    "check_observation",
    "controller_for",
    "has_optimum",
    "horizon",
    "keep_top",
    "policy_spaces",
    "single_actions",
    "state_ages",
]
