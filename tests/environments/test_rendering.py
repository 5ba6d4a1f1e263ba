import gymnasium as gym
import numpy as np
import pygame
import pytest
from PIL import ImageColor

from isac_gym.model.dynamics import MODE_COLOURS
from samples import python

SINGLE, MULTI = "isac_gym/SingleSource-v0", "isac_gym/MultiSource-v0"


def played(render_mode, actions, success=(1, 1, 0)):
    env = gym.make(SINGLE, success=success, render_mode=render_mode)
    env.reset(seed=0)
    for action in actions:
        env.step(action)
    return env


def test_text_shows_both_ages_the_action_and_its_outcome():
    lines = [line.split() for line in played("ansi", [0, 2, 1]).render().splitlines()]
    assert lines[1][-4:] == ["1", "2", "3", "3"]
    assert lines[2] == ["station", "1", "1", "2", "3"]
    assert lines[3] == ["action", "S+", "Jx", "C+"]


def test_a_picture_fills_a_success_and_outlines_a_failure():
    def pixels(actions, success):
        frame = played("rgb_array", actions, success).render()
        return (frame == ImageColor.getrgb(MODE_COLOURS[2])).all(axis=2).sum()

    assert pixels([0], (1, 1, 1)) < pixels([2], (1, 1, 0)) < pixels([2], (1, 1, 1))


def test_the_window_shows_the_picture():
    env = played("human", [0, 1])
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    env.close()
    assert np.array_equal(shown, played("rgb_array", [0, 1]).render())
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
        assert clip.n_frames >= 15
