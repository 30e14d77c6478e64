"""`cbo speed`."""

import sys

import jax

from cbo_bench.console import print_table
from cbo_bench.speed import environments, optimizers, rollouts
from cbo_bench.speed.timing import machine
from cbo_common import checks

SECTIONS = {
    "simd": rollouts.simd_backends,
    "rollouts": rollouts.native_backends,
    "envs": environments.environments,
    "optimizers": optimizers.overheads,
    "paper": optimizers.paper_table,
}


def run_sections(only: list[str] | None, repeats: int) -> None:
    for name in only or ():
        checks.choice("section", name, SECTIONS)
    jax.config.update("jax_enable_compilation_cache", False)  # compile times are among the figures
    rows = []
    for name in only or SECTIONS:
        print(f"Measuring {name} ...", file=sys.stderr)
        rows += [figure.row() for figure in SECTIONS[name](repeats)]
    title = f"Speed on {machine()}; JAX runs on {jax.devices()[0].device_kind}"
    print_table(title, ("What / against", "Median", "Range", "Detail"), rows)
