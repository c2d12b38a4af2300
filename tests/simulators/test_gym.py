"""Environments as their authors really write them."""

import gymnasium
import numpy as np

import lqinfer as lq


def test_a_reward_of_shape_one_is_a_number():
    def costs(reshape):
        env = gymnasium.wrappers.TransformReward(gymnasium.make("Pendulum-v1"), reshape)
        return lq.GymSimulator(env, horizon=4).sample(2, random_state=0).to_frame()

    assert costs(lambda reward: np.array([reward])).equals(costs(float))
