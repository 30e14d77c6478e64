"""`cbo policy` and `cbo solve --count`: what they print."""

import math
import shlex
from pathlib import Path
from typing import Any

from cbo_bench import names
from cbo_bench.cli.printing import verdict, violations_line
from cbo_bench.report import pictures
from cbo_bench.runs import policies, several, solving
from cbo_bench.runs.request import Request, storable
from cbo_common import checks
from cbo_common.files import write_atomically
from cbo_common.progress import stage
from cbo_envs.envs.policies.playing import play_policy
from cbo_plan.several import DEFAULT_MAX_EVALS, MOST_COUNT

POLICY_SECONDS = 60.0
JUDGED_EPISODES = 8


def find_and_print(
    request: Request, form: str, out: Path | None, search: dict[str, Any], **budget: Any
) -> bool:
    """Returns whether the policy does all that was asked."""
    form = checks.choice("--form", form.lower(), ("linear", "mlp"))
    if budget["max_seconds"] is None and budget["max_evals"] is None:
        budget["max_seconds"] = POLICY_SECONDS
    found, folder = policies.search_into(request, form, out, storable(search), **budget)
    print(
        f"A {form} policy for {names.task_label(request.task)}: cost {found.cost:.6g} on new starts, after "
        f"{int(found.record['episodes']):,} episodes. The same command again searches on."
    )
    print(f"It is in {folder / policies.POLICY}. To watch it: cbo view {shlex.quote(str(folder))}")
    if found.cost is None or not math.isfinite(found.cost):
        print("Its episodes diverge.")
        return False
    if request.asks_for_success:
        for seed in range(JUDGED_EPISODES):
            if (success := play_policy(request.problem(), found, seed).success) is None:
                break
            if not success:
                print(f"From the start of seed {seed}, it is not a success.")
                return False
    return True


def solve_several_and_print(
    task: Request,
    optimizer: str | None,
    max_evals: int | None,
    settings: dict[str, Any],
    count: int,
    out: Path | None,
) -> bool:
    """Returns whether every motion does all that was asked."""
    checks.whole("--count", count, maximum=MOST_COUNT)
    budget = checks.whole(
        "--max-evals", max_evals or max(DEFAULT_MAX_EVALS, 10_000 * count), minimum=1000 * count
    )
    request = solving.make_request(task, optimizer, "auto", budget, settings)
    runs, folder = several.solve_several(request, count, out)
    if not (folder / several.PICTURE).exists():
        with stage("Drawing"):
            write_atomically(folder / several.PICTURE, pictures.side_by_side(request.exact_problem(), runs))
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
