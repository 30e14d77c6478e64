"""The names that a release gave to users go on working. Add to these lists, and never remove from them."""

import importlib
import importlib.metadata
import runpy
import subprocess
import sys

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

import cbo_bench
import cbo_plan
from cbo_bench.cli import main
from cbo_bench.runs import solving

NAMES = {
    "cbo_bench": "Controller Study compare load_results read_plan rebuild_report run_episode solve",
    "cbo_bench.cli": "app main",
    "cbo_envs": """FunctionalEnv JaxTask MujocoState MujocoTask Prefix Problem Randomization Rollout Task Trajectory
        available costs export_trajectory listings load_urdf make_problem make_task open_viewer register
        render_plan sample_trajectory save_animation splines""",
    "cbo_envs.costs": """distance outside quaternion rotate rotation_distance rotation_error smooth_abs
        squared_distance tilt""",
    "cbo_opt": """CBO CEM CMA HISTORY ICEM MPPI NATIVE AdaptiveCBO Algorithm AnnealedMPPI Engine Optimizer
        PolarizedCBO PredictiveSampling Result Schedule Setup Stage available load make minimize run""",
    "cbo_plan": "STRATEGIES Controller Episode Policy Result plan run_episode stabilize",
    "cbo_sim": """DIVERGED MAX_ROWS OUT_OF_SLOTS SLOTS SOUND SPIN_SLOTS STATE_FIELDS UNCONVERGED VARIABLE_FIELDS
        Engine Outcome Score UnsupportedError element_name precompile unknown_fields unknown_values values_of""",
}
SUITE = {
    "cbo/AntGoal-v0": "ant-goal",
    "cbo/ArmLift-v0": "arm-lift",
    "cbo/CheetahFlip-v0": "cheetah-flip",
    "cbo/G1Walk-v0": "g1-walk",
    "cbo/HopperGoal-v0": "hopper-goal",
    "cbo/HumanoidWalk-v0": "humanoid-walk",
    "cbo/PushT-v0": "push-t",
    "cbo/WalkerRun-v0": "walker-run",
}
FOLDERS = {
    "tunnel": "tunnel-cbo-adaptive-0-8f3c3c01",
    "double-cartpole": "double-cartpole-cbo-adaptive-0-e0e3ce7a",
    "g1-humanoid": "g1-humanoid-cbo-adaptive-0-0e20d479",
}


@pytest.mark.parametrize("package", NAMES)
def test_a_package_keeps_its_names(package):
    module = importlib.import_module(package)
    for name in NAMES[package].split():
        assert name in module.__all__
        assert hasattr(module, name)


def test_the_controller_is_one_class():
    assert cbo_bench.Controller is cbo_plan.Controller
    assert cbo_bench.run_episode is cbo_plan.run_episode


@pytest.mark.parametrize(
    ("env_id", "task"),
    [
        ("cbo/Tunnel-v0", "tunnel"),
        ("cbo/DoubleCartPole-v0", "double-cartpole"),
        ("cbo/G1Humanoid-v0", "g1-humanoid"),
    ],
)
def test_a_stored_environment_spec_opens(env_id, task):
    stored = EnvSpec(
        env_id,
        entry_point="cbo_envs.envs.single:TaskEnv",
        vector_entry_point="cbo_envs.envs.vector:TaskVectorEnv",
        kwargs={"task": task},
    )
    assert gym.spec(env_id) == stored
    assert gym.make(EnvSpec.from_json(stored.to_json())).unwrapped.task.name == task
    assert gym.make_vec(stored, 2).task.name == task


def test_the_console_script_keeps_its_entry_point():
    (script,) = importlib.metadata.entry_points(group="console_scripts", name="cbo")
    assert (script.value, script.load()) == ("cbo_bench.cli:main", main)


def test_the_suite_keeps_its_environment_ids():
    assert {env_id: gym.spec(env_id).kwargs["task"] for env_id in SUITE} == SUITE


def test_the_package_runs_as_a_program():
    done = subprocess.run([sys.executable, "-m", "cbo_bench", "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert {"demo", "solve", "compare", "report", "replay", "check", "mpc", "view", "speed", "list"} <= {
        line.split()[0] for line in done.stdout.partition("Commands:")[2].strip().splitlines()
    }


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("bbob 10 ten", "dimensions"),
        ("bbob 1", "dimensions"),
        ("control ten", "seeds"),
        ("control 0", "seeds"),
        ("feedback --only tunel", "tunel"),
    ],
)
def test_a_benchmark_runs_as_a_program_and_names_a_bad_argument(command, named, monkeypatch, capsys):
    module = command.split()[0]
    monkeypatch.setattr(sys, "argv", command.split())
    with pytest.raises(SystemExit, match=r"^2$"):
        runpy.run_module(f"cbo_bench.benchmarks.{module}", run_name="__main__")
    assert named in capsys.readouterr().err.lower().partition("invalid value")[2]


@pytest.mark.parametrize(("task", "folder"), FOLDERS.items())
def test_a_default_run_resumes_in_the_folder_that_the_release_chose(task, folder):
    request = solving.make_request(task, None, 0, None, "auto", {}, {}, None)
    assert solving.default_folder(request).name == folder
