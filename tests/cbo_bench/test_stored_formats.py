"""What users stored with any release must go on opening. Never regenerate the files in `stored/`."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import cbo_bench
import cbo_opt

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.npz")), ids=lambda path: path.stem)
def test_a_checkpoint_opens_and_goes_on(path):
    optimizer = cbo_opt.load(path)
    assert (optimizer.iterations, len(optimizer.history)) == (3, 4)
    assert optimizer.best_cost == pytest.approx(((optimizer.best_x - 1) ** 2).sum())
    before = optimizer.best_cost
    assert cbo_opt.run(optimizer, lambda x: ((x - 1) ** 2).sum(axis=(1, 2))).cost < before


def test_a_study_opens_resumes_and_replays(cbo, no_figures):
    shutil.copytree(FORMAT_1 / "study", "study")
    (result,) = cbo_bench.compare(FORMAT_1 / "study.toml", "study").cells
    (run,) = result.runs
    assert (run.record["versions"]["cbo-robotics"], run.record["evaluations"], len(result.tuning)) == (
        "0.1.0",
        40,
        2,
    )
    np.testing.assert_allclose(run.request.problem().cost(run.plan[None]), [run.best_cost], rtol=1e-5)
    assert f"Cost {run.best_cost:.4g}" in cbo("replay", next(Path("study/runs").iterdir()))
