"""What the networks see of a source's two ages."""

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

FEATURES = 5


def age_features(ages: torch.Tensor) -> torch.Tensor:
    """Turn ages shaped (..., 2) into features shaped (..., FEATURES).

    The linear ones carry the cost. The logarithms spread out the young states, where the best
    action changes from one age to the next; dividing by the cap would squeeze them together.
    """
    lead = ages[..., :1] - ages[..., 1:]
    return torch.cat([ages / 5 - 1, ages.log() - 1, lead.log1p() - 0.5], dim=-1)


class AgeFeatures(BaseFeaturesExtractor):
    """`age_features` of every source, end to end. It has no weights and keeps no statistics."""

    def __init__(self, observation_space: spaces.Box) -> None:
        super().__init__(observation_space, FEATURES * observation_space.shape[0] // 2)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """Return the features of a batch of observations."""
        return age_features(observations.unflatten(1, (-1, 2))).flatten(1)
