"""Runs a survey against the clock, prints it, and gives the verdict."""

import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait

import jax
import mujoco

from cbo_bench.speed.gpu import survey as surveys
from cbo_bench.speed.gpu.tables import SKIPPED, tables
from cbo_bench.speed.timing import machine
from cbo_common import checks
from cbo_envs.backends import warp

FAILED, NOT_CHECKED = 1, 3
MAX_MINUTES = 24 * 60


def check_accelerator(only: list[str] | None, minutes: float, started: float) -> int:
    """The exit code. `started` is the `time.monotonic()` from which the minutes count."""
    parts = [checks.choice("part", name, surveys.PARTS) for name in only or surveys.PARTS]
    if not 0 < minutes <= MAX_MINUTES:
        raise ValueError(f"--minutes must be above 0 and at most {MAX_MINUTES}, got {minutes:g}.")
    deadline, on_cpu = started + 60 * minutes, jax.default_backend() == "cpu"
    print(_heading(on_cpu), end="\n\n", flush=True)
    survey = surveys.Survey(parts, surveys.SMALL if on_cpu else surveys.FULL, deadline)

    # Nothing can interrupt a compilation or a kernel, so the work is on a thread that can be left behind.
    work = ThreadPoolExecutor(1).submit(survey.run)
    try:
        wait([work], deadline - time.monotonic())
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
    is_done = work.done()
    text, (code, verdict) = tables(survey), _verdict(survey)
    print(text)
    if not warp.is_installed():
        print("The warp backend was left out. To check it too: pip install 'cbo-robotics[warp]'.")
    if survey.out_of_memory:
        print(f"Out of memory: {'; '.join(survey.out_of_memory)}.")
    if SKIPPED in text:
        print(
            f"To measure what was skipped for time, give more than --minutes {minutes:g}, or choose with --only."
        )
    print(f"{verdict} This took {time.monotonic() - started:.0f} s.", flush=True)
    if not is_done:
        os._exit(code)  # an ordinary exit would wait for the thread
    work.result()
    return code


def _heading(on_cpu: bool) -> str:
    versions = f"JAX {jax.__version__} in {jax.dtypes.canonicalize_dtype(float)}, MuJoCo {mujoco.__version__}"
    if not on_cpu:
        devices = jax.local_devices()
        return f"On {len(devices)} × {devices[0].device_kind}, beside {machine()}. {versions}."
    text = "JAX has no accelerator here, so this is a small version on the CPU, with short horizons.\n"
    text += f"On {machine()}. {versions}."
    if shutil.which("nvidia-smi"):
        text += (
            "\nThere is an NVIDIA driver. To use it: pip install 'jax[cuda13]', or make gpu JAX_EXTRA=cuda13."
        )
    return text


def _verdict(survey: surveys.Survey) -> tuple[int, str]:
    wrong = [
        f"{case}, {count:,} plans"
        for case, batches in survey.batches.items()
        for count, batch in list(batches.items())
        if not batch.agreement.holds
    ]
    faults = [f"MISMATCH: {title}." for title in wrong] + [f"FAILED: {text}" for text in survey.failures]
    if faults:
        return FAILED, "\n".join(faults)
    if unchecked := [str(case) for case, batches in survey.batches.items() if not batches]:
        return NOT_CHECKED, f"NOT CHECKED: {'; '.join(unchecked)}."
    return 0, "Every backend agrees with its reference." if survey.cases else "No backend was chosen."
