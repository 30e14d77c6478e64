"""The built-in studies can be run, are fair, and are the ones whose results are stored."""

import csv
import dataclasses
from pathlib import Path

import pytest

from cbo_bench.cli.study_flags import study_from_flags
from cbo_bench.runs.run import Run
from cbo_bench.studies import files, runner
from cbo_bench.studies.cells import expand

RESULTS = Path(__file__).parents[3] / "results"


def test_the_demo_can_be_built():
    cells = runner.check(files.load_study("demo"))
    assert len(cells) == 3
    assert all(len(cell.seeds) >= 7 for cell in cells)  # the fewest that can tell three apart


@pytest.mark.parametrize("name", sorted(set(files.built_in()) - {"demo"}))
def test_the_stored_results_hold_the_studys_runs_at_their_budgets(name):
    with (RESULTS / name / "results.csv").open(encoding="utf-8-sig") as file:
        stored = {
            (row["task"], row["optimizer"], int(row["seed"])): int(row["evaluations"])
            for row in csv.DictReader(file)
        }
    cells = expand(files.load_study(name))
    planned = {(c.task, c.optimizer, seed): c.request for c in cells for seed in c.seeds}
    assert stored.keys() == planned.keys()
    for run, evaluations in stored.items():
        request = planned[run]
        least = request.max_evals if request.strategy == "whole" else 0.9 * request.max_evals
        assert least <= evaluations <= request.max_evals


def test_the_stored_g1_runs_are_those_of_its_table():
    with (RESULTS / "paper-g1" / "results.csv").open(encoding="utf-8-sig") as file:
        in_table = [float(row["best_cost"]) for row in csv.DictReader(file)]
    in_folders = [Run.load(folder).best_cost for folder in (RESULTS / "paper-g1" / "runs").iterdir()]
    assert sorted(in_folders) == sorted(in_table)


def test_the_fair_study_treats_all_alike():
    cells = expand(files.load_study("fair"))
    for ours in (cell for cell in cells if cell.optimizer == "cbo-adaptive"):
        for rival in (cell for cell in cells if cell.task == ours.task):
            assert rival.request.bounds
            assert (rival.seeds, rival.tuning_seeds) == (ours.seeds, ours.tuning_seeds)
            assert len(rival.trials) == len(ours.trials) > 1
            assert ("stages" in rival.request.settings) == ("stages" in ours.request.settings)
            if not rival.optimizer.startswith("nevergrad"):
                assert rival.request.max_evals == ours.request.max_evals


def test_the_papers_study_has_the_authors_sizes_and_tunes_only_the_tunnel():
    def sizes(full):
        study = study_from_flags("paper", None, None, "0-2", None, {}, {}, None, full)
        return {
            cell.task: (
                cell.request.settings["population"],
                cell.request.max_evals,
                cell.request.options,
                len(cell.trials),
            )
            for cell in expand(study)
        }

    small, full = sizes(False), sizes(True)
    assert small["double-cartpole"] == (5000, 5000 * 2000, {}, 0)
    assert small["tunnel"][3] > 0
    assert small["g1-humanoid"] != full["g1-humanoid"]
    assert full == small | {"g1-humanoid": (10_000, 10_000 * 1000, {}, 0)}


def test_the_g1_study_is_the_papers_at_full_size_in_float32():
    def runs(study):
        return {
            cell.optimizer: (cell.seeds, dataclasses.replace(cell.request, backend="auto"))
            for cell in expand(study)
            if cell.task == "g1-humanoid"
        }

    study = files.load_study("paper-g1")
    assert runs(study) == runs(files.load_study("paper").at_full_size())
    assert {cell.request.backend for cell in expand(study)} == {"simd32"}
