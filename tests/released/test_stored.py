"""What the first release stored still opens and acts alike. The samples are never regenerated."""

import gzip
import hashlib
import json
import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from isac_baselines import evaluate, paired_difference
from isac_gym import TASKS
from samples import ROOT, SINGLE, TINY, python

STORED = ROOT / "tests/stored"
OBJECTS = STORED / "objects-1"
DIGESTS = json.loads((OBJECTS / "trajectories.json").read_text())


def unpickled(name):
    return pickle.loads(gzip.decompress((OBJECTS / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("case", DIGESTS)
def test_a_seed_gives_the_same_trajectory(case):
    env_id, kind = case.split()
    env = gym.make_vec(env_id, 3, max_episode_steps=25) if kind == "vector" else gym.make(env_id)
    digest = hashlib.sha256(env.reset(seed=11)[0].tobytes())
    shape = env.action_space.shape
    modes = 3 if type(env.unwrapped).__name__.startswith("Single") else 4
    for slot in range(60):
        action = (np.arange(int(np.prod(shape))).reshape(shape) * 7 + slot * slot // 3) % modes
        observation, reward, *_ = env.step(action)
        digest.update(observation.tobytes() + np.round(reward, 9).tobytes())
    assert digest.hexdigest()[:16] == DIGESTS[case]


def test_specs():
    specs = json.loads((OBJECTS / "specs.json").read_text())
    single, scores, mixed = (gym.make(EnvSpec.from_json(json.dumps(spec))) for spec in specs)
    assert single.unwrapped.scenario.gamma == 0.9
    assert scores.action_space.shape == (16,)
    assert mixed.unwrapped.scenario == TASKS["mixed-10"].scenario


def test_scenarios():
    stored = unpickled("scenarios")
    assert {stored["scenario"], stored["source"]} == {TINY, SINGLE}
    assert stored["task"] == TASKS["paper-small"]
    assert gym.make(stored["spec"]).unwrapped.scenario == TINY


def test_environments_go_on_from_mid_episode():
    for sample in unpickled("environments").values():
        env = sample["env"]
        steps = [[np.asarray(x).tolist() for x in env.step(a)[:4]] for a in sample["actions"]]
        assert steps == sample["steps"]
        assert sample["frame"] is None or env.render() == sample["frame"]
        assert env.reset(seed=0)[0].max() == 1


def test_reference_policies():
    for sample in unpickled("policies").values():
        policy = sample["policy"]
        assert np.array_equal(policy.predict(sample["observations"])[0], sample["actions"])
        result = evaluate(policy, policy.scenario, estimator="plain")
        assert result.cost == pytest.approx(sample["cost"], abs=1e-8)


def test_results():
    stored = unpickled("results")
    assert stored["exact"].cost == pytest.approx(evaluate("greedy", TINY).cost, abs=1e-9)
    again = evaluate("greedy", TINY, "simulate", 20, estimator="plain")
    assert (stored["simulated"].estimator, stored["exact"].estimator) == ("plain", None)
    assert stored["simulated"].samples == pytest.approx(again.samples)
    assert paired_difference(stored["simulated"], stored["other"]) == pytest.approx(
        paired_difference(again, stored["other"])
    )
    assert stored["reference"].gap_percent(2 * stored["reference"].cost) == pytest.approx(100)
    assert np.array_equal(stored["solution"].thresholds.tau1, stored["thresholds"].tau1)
    assert stored["solution"].ordered
    assert stored["whittle"].violations[0].state[0] > 1
    assert stored["awip"].anchor.sum() == 15
    assert stored["model"].rows[2, 1] == 1
    assert sum(stored["metrics"].mode_share) == pytest.approx(1)
    assert stored["conditions"].theorem_1
    assert isinstance(stored["error"], MemoryError)
    assert stored["benchmark"].tables["results"][0]["policy"] == "optimal"
    assert stored["benchmark"].link_episodes == {}


def test_a_ranker():
    sample = unpickled("ranker")
    assert np.array_equal(sample["policy"].predict(sample["observations"])[0], sample["actions"])
    assert evaluate(sample["policy"], TINY).method == "exact"


@pytest.mark.slow
def test_zips_in_a_new_process():
    expected = json.loads((OBJECTS / "zips.json").read_text())
    code = f"""
        import numpy as np
        from stable_baselines3 import DQN, PPO
        models, ages = (PPO.load("ppo.zip"), DQN.load("dqn.zip")), {expected["observations"]}
        print([m.predict(np.float32(ages), deterministic=True)[0].tolist() for m in models])
    """
    assert json.loads(python(code, OBJECTS)) == [expected["ppo"], expected["dqn"]]


@pytest.mark.parametrize("name", ["ppo", "dqn", "ranker"])
def test_the_same_call_resumes_a_run(name, tmp_path):
    from isac_agents import train

    folder = shutil.copytree(STORED / "unfinished-run-1" / name, tmp_path / name)
    before = json.loads((folder / "run.json").read_text())
    settings = {"steps": 1280, "segments": 2, "net_arch": [8], "num_envs": 16}
    settings |= {} if name == "ppo" else {"buffer_size": 200}
    agent = train(TINY, name, out=folder, **settings)
    assert before["steps"] < 1280 <= agent.steps
    assert [point.cost for point in agent.curve[:2]] == [p["cost"] for p in before["curve"]]
    assert agent.settings == before["settings"]
