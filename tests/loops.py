"""Policies in plain Gymnasium loops, as their owners would run them."""

import copy

import gymnasium as gym
import numpy as np

from isac_gym import load_scenario


def env_id(scenario):
    return f"isac_gym/{'Single' if load_scenario(scenario).is_single else 'Multi'}Source-v0"


def _costs(rewards, gamma, warm_up):
    """Return each episode's cost from rewards [slot, episode]."""
    if gamma == 1:
        return -rewards[warm_up:].mean(axis=0)
    weights = (1 - gamma) * gamma ** np.arange(len(rewards))
    return -(weights @ rewards + gamma ** len(rewards) * rewards[-1])


def batched_costs(policy, scenario, episodes, slots, warm_up=0):
    """Return the episodes' costs for a policy whose `predict` takes batches."""
    envs = gym.make_vec(env_id(scenario), episodes, scenario=scenario, max_episode_steps=slots)
    observations, state, rewards = envs.reset(seed=0)[0], None, []
    for _ in range(slots):
        actions, state = policy.predict(observations, state)
        observations, reward, *_ = envs.step(actions)
        rewards.append(reward)
    return _costs(np.array(rewards), load_scenario(scenario).gamma, warm_up)


def play(env, policy, episodes, seed=0):
    """Run whole episodes, each on a fresh copy of the policy. Return rewards [slot, episode]."""
    rewards = []
    for episode in range(episodes):
        own, state, ended = copy.deepcopy(policy), None, False
        observation, _ = env.reset(seed=None if episode else seed)
        rewards.append([])
        while not ended:
            if hasattr(own, "predict"):
                first = np.array([not rewards[-1]])
                action, state = own.predict(observation, state, first, deterministic=True)
            else:
                action = own(observation)
            observation, reward, _, ended, _ = env.step(action)
            rewards[-1].append(reward)
    return np.array(rewards).T


def agrees(samples, result):
    """Whether plain episodes' mean is within four standard errors of an evaluation."""
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    return abs(samples.mean() - result.cost) <= 4 * error + result.half_width + 1e-3 * abs(
        result.cost
    )
