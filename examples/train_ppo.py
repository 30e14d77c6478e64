"""Stable-Baselines3's PPO on 64 hoppers, for a minute. `make ppo` installs it and runs this."""

import time

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import cbo_envs
from cbo_bench.speed.gymnasium_tasks import gymnasium_task
from cbo_envs.envs.sb3 import Sb3VecEnv

SECONDS, STEPS_BETWEEN_LINES = 60, 32_768

cbo_envs.register("my/Hopper-v0", gymnasium_task("Hopper-v5"))
envs = VecNormalize(VecMonitor(Sb3VecEnv("my/Hopper-v0", 64, backend="simd32")))
model = PPO("MlpPolicy", envs, n_steps=64, batch_size=512, learning_rate=1e-3, seed=0, device="cpu")
started, returns = time.perf_counter(), []
while time.perf_counter() - started < SECONDS:
    model.learn(STEPS_BETWEEN_LINES, reset_num_timesteps=False)
    returns.append(np.mean([episode["r"] for episode in model.ep_info_buffer]))
    print(
        f"{time.perf_counter() - started:3.0f} s, {model.num_timesteps:9,} steps: a mean return of {returns[-1]:.0f}"
    )
if returns[-1] < 2 * returns[0]:
    raise SystemExit("The return did not double.")
