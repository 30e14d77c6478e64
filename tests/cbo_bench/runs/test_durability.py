"""Nothing is lost: real kills, a full disk, bad folders and a real cluster."""

import json
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster

import cbo_bench
import cbo_envs
import cbo_opt
import cbo_plan
from cbo_bench.jobs import records
from cbo_bench.runs import cluster
from cbo_bench.runs.run import Run

pytestmark = pytest.mark.usefixtures("no_figures")

STUDY = """
tasks = [{name = "toy.py:task", settings.population = 8}]
optimizers = ["cbo", {name = "pycma", max_evals = 400}]
seeds = [0]
max_evals = 8000
"""


def start(*arguments, **more):
    """The real command in a process of its own, checkpointing at every chance."""
    code = "import cbo_bench.runs.checkpoints as c, cbo_bench.cli; c.SECONDS = 0.02; cbo_bench.cli.main()"
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments], stderr=subprocess.PIPE, text=True, **more
    )


def wait_for(pattern, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := list(Path().glob(pattern))):
        assert time.monotonic() < deadline, f"{pattern} never appeared"
        time.sleep(0.005)
    return found[0]


def outcomes(runs):
    return [
        (run.best_cost, run.plan.tolist(), run.history[["evaluations", "mean_cost"]].tolist()) for run in runs
    ]


def study_outcomes(source, out, **more):
    return outcomes(run for cell in cbo_bench.compare(source, out, **more).cells for run in cell.runs)


def files_in(folder):
    return {
        path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"
    }


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_study_resumes_to_the_same_results(toy, how):
    Path("study.toml").write_text(STUDY)
    process = start(
        "compare",
        "study.toml",
        "--out",
        "out",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    checkpoint = wait_for("out/runs/*/checkpoint.npz")
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(ValueError, match="out is in use"):
        cbo_bench.compare("study.toml", "out")
    process.send_signal(how)
    process.send_signal(signal.SIGCONT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert checkpoint.exists()
    assert study_outcomes("study.toml", "out") == study_outcomes("study.toml", "whole")
    assert not [*Path("out").rglob("*.partial"), *Path("out").rglob("*.npz")]


def test_solve_survives_a_full_disk_and_does_not_start_over(toy, monkeypatch):
    def limit_file_size():  # the checkpoint grows with the history, so early ones fit and a later one does not
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    arguments = {"optimizer": "cbo", "max_evals": 24_000, "settings": {"population": 8, "restarts": False}}
    flags = ["--optimizer", "cbo", "--max-evals", "24000", "--population", "8", "--out", "out"]
    flags += ["--setting", "restarts=false"]  # the strategy "whole"
    process = start(
        "solve",
        toy,
        *flags,
        preexec_fn=limit_file_size,
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"},
    )
    assert "Error:" in process.communicate(timeout=120)[1]
    assert process.returncode == 2
    whole = cbo_bench.solve(toy, out="whole", **arguments)
    seconds_before = cbo_opt.load("out/checkpoint.npz").history["seconds"]
    resumed = cbo_bench.solve(toy, out="out", **arguments)
    assert outcomes([resumed]) == outcomes([whole])
    assert resumed.history["seconds"][1] == seconds_before[1]


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("study.json", "{", "study.json is corrupt"),
        ("study.json", '{"format": 3}', "study.json has format 3"),
        ("study.json", None, "already holds results.csv"),
        ("runs/*/run.json", "", "run.json is corrupt"),
        ("runs/*/plan.csv", "u0\n1\n", "is corrupt.*plan.csv"),
        ("runs/*/history.csv", "a,b,c,d,e\n1,0,0,0,0\n", "is corrupt.*cut short"),
    ],
)
def test_a_bad_folder_is_refused_by_name_and_left_as_it_is(toy, file, content, message):
    study = cbo_bench.Study(tasks=[toy], optimizers=["cem"], seeds=[0], max_evals=10)
    cbo_bench.compare(study, "out")
    target = next(Path("out").glob(file))
    target.unlink() if content is None else target.write_text(content)
    before = files_in("out")
    with pytest.raises(ValueError, match=message):
        cbo_bench.compare(study, "out")
    assert files_in("out") == before


def test_another_study_is_refused_and_a_finished_one_is_not_run_again(toy):
    study = cbo_bench.Study(tasks=[toy], optimizers=["cem"], seeds=[0], max_evals=10)
    cbo_bench.compare(study, "out")
    before = files_in("out")
    with pytest.raises(ValueError, match="out holds another study"):
        cbo_bench.compare(study.model_copy(update={"seeds": [1]}), "out")
    with pytest.raises(ValueError, match="out already holds"):
        cbo_bench.solve(toy, out="out")
    cbo_bench.compare(study, "out")
    assert files_in("out") == before


def test_a_failed_write_keeps_the_old_file(monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    records.write_json(Path("a.json"), {"value": float("inf")})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*a\.json"):
        records.write_json(Path("a.json"), {"value": 1})
    assert [json.loads(path.read_text()) for path in Path().iterdir()] == [{"format": 2, "value": None}]


@pytest.mark.parametrize(
    ("error", "raised"), [(KeyError("gone"), RuntimeError), (CancelledError(), ConnectionError)]
)
def test_an_error_from_a_cluster_is_explained(toy, error, raised):
    def gather(_):
        raise error

    client = SimpleNamespace(
        status="running", nthreads=lambda: [1], submit=lambda *_, **__: None, gather=gather
    )
    with pytest.raises(raised, match=f"Dask.*{type(error).__name__}"):
        cbo_bench.solve(toy, max_evals=10, scheduler=client)


@pytest.mark.slow
def test_a_cluster_gives_the_local_results_even_when_a_worker_dies(toy, slider, monkeypatch, cbo):
    Path("study.toml").write_text(STUDY)
    small = cbo_bench.Study(tasks=[toy], optimizers=["cem"], seeds=[0], max_evals=6000)
    monkeypatch.setattr(cluster, "SLICE_SECONDS", 0.2)
    monkeypatch.setattr("cbo_bench.runs.checkpoints.SECONDS", 0)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as local,
        Client(local) as client,
    ):
        for study, spread in (("study.toml", "runs"), (small, "population")):
            client.wait_for_workers(2)
            workers, killed = client.run(os.getpid), []

            def kill_a_worker(spread=spread, workers=workers, killed=killed):
                wait_for(f"{spread}/runs/*/checkpoint.npz")
                busy = [address for address, tasks in client.processing().items() if tasks]
                os.kill(workers[(busy or list(workers))[0]], signal.SIGKILL)
                killed.append(not Path(spread, "report.html").exists())

            (killer := threading.Thread(target=kill_a_worker)).start()
            on_cluster = study_outcomes(study, spread, scheduler=client, spread=spread)
            killer.join()
            assert killed == [True]
            assert on_cluster == study_outcomes(study, f"local-{spread}")
        solve = ("solve", toy, "--optimizer", "cem", "--max-evals", 6000)
        cbo(*solve, "--scheduler", local.scheduler_address, "--out", "solo")
        cbo(*solve, "--out", "local-solo")
        assert outcomes([Run.load(Path("solo"))]) == outcomes([Run.load(Path("local-solo"))])

        on_simd = {"backend": "simd32", "max_evals": 200, "settings": {"population": 32}}
        shared = cbo_bench.solve(slider, "pycma", scheduler=client, out="shared", **on_simd)
        alone = cbo_bench.solve(slider, "pycma", out="alone", **on_simd)
        assert shared.record["strategy"] == "auto"
        assert (shared.plan == alone.plan).all()

        problem = cbo_envs.make_problem("hopper-goal", horizon=1.0, num_knots=10)
        planned = cbo_plan.plan(problem, max_evals=200, scorer=client)
        assert (planned.x == cbo_plan.plan(problem, max_evals=200).x).all()
