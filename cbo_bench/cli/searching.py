"""`cbo policy` and `cbo solve --count`: what they print."""

import math
import shlex
from pathlib import Path
from typing import Any

from cbo_bench import names
from cbo_bench.cli.printing import verdict, violations_line
from cbo_bench.report import pictures
from cbo_bench.runs import folders, policies, several, solving
from cbo_bench.runs.request import start_afresh, storable
from cbo_common import checks
from cbo_common.progress import stage
from cbo_envs.envs.policies.playing import play_policy
from cbo_plan.several import DEFAULT_MAX_EVALS, MOST_COUNT

POLICY_SECONDS = 60.0
JUDGED_EPISODES = 8


def find_and_print(
    task: str,
    options: dict[str, Any],
    backend: str,
    form: str,
    out: Path | None,
    search: dict[str, Any],
    **budget: Any,
) -> bool:
    """Returns whether the policy does all that was asked."""
    start_afresh()
    request = policies.PolicyRequest(
        names.task_name(task),
        storable(options),
        backend,
        checks.choice("--form", form.lower(), ("linear", "mlp")),
    )
    if budget["max_seconds"] is None and budget["max_evals"] is None:
        budget["max_seconds"] = POLICY_SECONDS
    folder = out or request.default_folder(search)
    found = policies.search_into(request, folder, storable(search), **budget)
    print(
        f"A {request.form} policy for {names.task_label(request.task)}: cost {found.cost:.6g} on new starts, after "
        f"{int(found.record['episodes']):,} episodes. The same command again searches on."
    )
    print(f"It is in {folder / policies.POLICY}. To watch it: cbo view {shlex.quote(str(folder))}")
    if found.cost is None or not math.isfinite(found.cost):
        print("Its episodes diverge.")
        return False
    if request.as_for_a_plan().asks_for_success:
        for seed in range(JUDGED_EPISODES):
            if (success := play_policy(request.problem(), found, seed).success) is None:
                break
            if not success:
                print(f"From the start of seed {seed}, it is not a success.")
                return False
    return True


def solve_several_and_print(
    task: str,
    optimizer: str | None,
    seed: int,
    max_evals: int | None,
    backend: str,
    tables: tuple[dict[str, Any], dict[str, Any]],
    count: int,
    out: Path | None,
) -> bool:
    """`tables` are the options and the settings. Returns whether every motion does all that was asked."""
    checks.whole("--count", count, maximum=MOST_COUNT)
    budget = checks.whole(
        "--max-evals", max_evals or max(DEFAULT_MAX_EVALS, 10_000 * count), minimum=1000 * count
    )
    request = solving.make_request(task, optimizer, seed, budget, backend, *tables, None, "auto")
    usual = solving.default_folder(request)
    folder = out or usual.with_name(f"{usual.name}-{count}-motions")
    runs = several.solve_several(request, count, folder)
    if not (folder / several.PICTURE).exists():
        with stage("Drawing"):
            folders.write_atomically(
                folder / several.PICTURE, pictures.side_by_side(request.exact_problem(), runs)
            )
    for number, run in enumerate(runs):
        print(f"motion-{number + 1}: cost {run.best_cost:.6g}{verdict(run.success)}")
        if line := violations_line(run.violations):
            print(line)
    if len(runs) < count:
        print(f"No more were found that differ from {'these' if len(runs) > 1 else 'it'} and are as sound.")
    print(
        f"They are in {folder}. To see them, open {folder / several.PICTURE}, or: cbo view {shlex.quote(str(folder))}"
    )
    return all(run.passes for run in runs)
