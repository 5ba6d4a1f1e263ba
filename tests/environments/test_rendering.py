from dataclasses import replace

import gymnasium as gym
import numpy as np
import pygame
import pytest
from PIL import ImageColor

from isac_gym.model.dynamics import MODE_COLOURS
from kinds import ALONE, BATTERY, KINDS
from samples import python

SINGLE, MULTI = "isac_gym/SingleSource-v0", "isac_gym/MultiSource-v0"


def played(render_mode, actions, **keywords):
    env = gym.make(SINGLE, render_mode=render_mode, **keywords)
    env.reset(seed=0)
    for action in actions:
        env.step(action)
    return env


def test_text_shows_both_ages_the_action_and_its_outcome():
    lines = [
        line.split() for line in played("ansi", [0, 2, 1], success=(1, 1, 0)).render().splitlines()
    ]
    assert lines[1][-4:] == ["1", "2", "3", "3"]
    assert lines[2] == ["station", "1", "1", "2", "3"]
    assert lines[3] == ["action", "S+", "Jx", "C+"]


def test_a_picture_fills_a_success_and_outlines_a_failure():
    def pixels(actions, success):
        frame = played("rgb_array", actions, success=success).render()
        return (frame == ImageColor.getrgb(MODE_COLOURS[2])).all(axis=2).sum()

    assert pixels([0], (1, 1, 1)) < pixels([2], (1, 1, 0)) < pixels([2], (1, 1, 1))


def table(env):
    """Return the rows of a text frame of one source, by their labels."""
    rows = (line.removeprefix("source 0").split() for line in env.render().splitlines()[1:])
    return {row[0]: row[1:] for row in rows}


@pytest.mark.parametrize("kind", ["observed", "hidden"])
def test_text_shows_the_link_the_penalty_and_arrivals(kind):
    env = gym.make(SINGLE, scenario=ALONE[kind], success=(0, 1, 0), render_mode="ansi")
    steps = [env.reset(seed=1), *(env.step(1) for _ in range(16))]
    seen, rows = np.array([step[0] for step in steps], int), table(env)
    links = [step[-1]["link"][0] for step in steps] if kind == "hidden" else seen[:, 2]
    assert set(links) == {0, 1}
    assert rows.get("link", rows.get("hidden"))[-17:] == list(map(str, links))
    assert rows["penalty"] == [["1", "-4", "9"][m - 1] for m in seen[:, 0]]
    # Nothing senses here, so the station is fresh only after an arrival.
    assert rows["arrival"] == ["*" if b == 1 else "." for b in seen[1:, 1]]
    assert set(rows["arrival"]) == {"*", "."}


def test_text_shows_an_arms_own_fields_and_modes():
    alone = replace(KINDS["battery"], sources=[BATTERY], budget=1, budget_rule="at_most")
    env = gym.make(MULTI, scenario=alone, render_mode="ansi")
    seen = np.array([env.reset(seed=0)[0], *(env.step([mode])[0] for mode in (0, 1, 0))], int)
    ages, charges = seen.T.astype(str).tolist()
    assert table(env) == {"age": ages, "battery": charges, "action": ["0", ".", "0"]}
    assert "0 send, . idle" in env.render()


def test_a_picture_marks_each_arrival():
    def marked(arrival, slots):
        env = gym.make(SINGLE, arrival=arrival, render_mode="rgb_array")
        env.reset(seed=0)
        for _ in range(slots):
            env.step(1)
        return (env.render() == ImageColor.getrgb("#cc79a7")).all(axis=2).sum()

    assert marked(0, 5) == 0
    assert marked(1, 5) == 6 * marked(1, 0) > 0  # One is in the legend.


@pytest.mark.parametrize("kind", KINDS)
def test_frames_change_and_keep_a_size_that_codecs_take(kind):
    envs = gym.make_vec(MULTI, 2, scenario=KINDS[kind], render_mode="rgb_array")
    envs.reset(seed=0)
    frames = [*envs.render()]
    for _ in range(5):
        envs.step(np.zeros((2, 3), int))
    frames += envs.render()
    assert len({frame.tobytes() for frame in frames[1:]}) == 3
    ((height, width, _),) = {frame.shape for frame in frames}
    assert height % 16 == width % 16 == 0


@pytest.mark.parametrize("scenario", ["paper-single", ALONE["hidden"], ALONE["matrices"]])
def test_the_window_shows_the_picture(scenario):
    env = played("human", [0, 1], scenario=scenario)
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    env.close()
    assert np.array_equal(shown, played("rgb_array", [0, 1], scenario=scenario).render())
    assert not pygame.display.get_init()


def test_without_pygame_a_human_gets_text():
    code = """
        import sys, gymnasium, isac_gym
        sys.modules["pygame"] = None
        gymnasium.make("isac_gym/SingleSource-v0", render_mode="human").reset()
    """
    assert "monitor" in python(code)


@pytest.mark.parametrize("vector", [False, True])
def test_record_video(tmp_path, vector):
    from moviepy import VideoFileClip

    keywords = {"scenario": "paper-small", "render_mode": "rgb_array", "max_episode_steps": 15}
    if vector:
        env = gym.wrappers.vector.RecordVideo(
            gym.make_vec(MULTI, 2, **keywords), str(tmp_path / "v")
        )
    else:
        env = gym.wrappers.RecordVideo(gym.make(MULTI, **keywords), str(tmp_path / "v"))
    env.reset(seed=0)
    for _ in range(15):
        env.step(env.action_space.sample())
    env.close()
    with VideoFileClip(next(tmp_path.glob("v/*.mp4"))) as clip:
        assert 15 <= clip.n_frames <= 17
        assert not np.array_equal(clip.get_frame(0), clip.get_frame(1.5))
