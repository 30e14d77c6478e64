"""Fairness, statistics and the report."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import cbo_bench
from cbo_bench import recipes
from cbo_bench.report import figures, statistics

LABEL = "<b>=1+1_%"


def test_the_report_is_one_file_in_which_labels_stay_text(cbo, toy, tmp_path):
    hostile = [LABEL, "=cmd|'../../x'", r"_$\frac$ & {y}"]
    optimizers = [
        {"name": "cem", "label": label, "settings": {"population": 20 + i}} for i, label in enumerate(hostile)
    ]
    study = cbo_bench.Study(
        name=LABEL,
        tasks=[{"name": toy, "label": "../" + LABEL}],
        optimizers=optimizers,
        seeds=[0, 1],
        max_evals=200,
    )
    cbo_bench.compare(study, "out")
    page = Path("out/report.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;=1+1_%" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert (page.count("data:image/png"), page.count("data:image/gif")) == (6, 3)
    assert len(list(Path("out/figures").glob("*.pdf"))) == 6
    assert r"\textless{}b\textgreater{}=1+1\_\%" in Path("out/table.tex").read_text()
    with open("out/results.csv") as file:
        assert [row["optimizer"] for row in csv.DictReader(file)][::2] == [
            LABEL,
            "'" + hostile[1],
            hostile[2],
        ]
    assert {path.name for path in tmp_path.iterdir()} == {"out", "toy.py"}

    Path("out/report.html").unlink()
    assert LABEL in cbo("report", "out")
    assert Path("out/report.html").read_text() == page
    Path("toy.py").unlink()
    cbo("report", "out")
    assert "the task cannot be loaded" in Path("out/report.html").read_text()


def test_plots_keep_a_label_as_it_is():
    figure, _ = figures._figure()
    figures._legend(figure, figures.styles(["_hidden", "$x^2$"]))
    assert [(text.get_text(), text.get_parse_math()) for text in figure.legends[0].get_texts()] == [
        ("_hidden", False),
        ("$x^2$", False),
    ]


def test_a_tunnel_study_from_flags_gives_each_runs_gap(cbo):
    cbo(
        "compare",
        "--task",
        "tunnel",
        "--optimizer",
        "cem",
        "--seeds",
        "0-1",
        "--max-evals",
        3000,
        "--out",
        "out",
    )
    with open("out/results.csv") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:7] == [
        "task",
        "optimizer",
        "seed",
        "best_cost",
        "evaluations",
        "success",
        "seconds",
    ]
    for row in rows:
        cost, replayed, reference, gap = (
            float(row[key]) for key in ("best_cost", "replay_cost", "reference_cost", "gap")
        )
        assert (replayed, reference * (1 + gap)) == pytest.approx((cost, cost), rel=1e-5)
        assert 1000 < reference < 1379


@pytest.mark.usefixtures("no_figures")
def test_settings_are_layered_swept_and_tuned_apart(toy):
    study = cbo_bench.Study(
        tasks=[
            {"name": toy, "label": "a", "settings": {"population": 10}},
            {"name": toy, "label": "b", "max_evals": 77},
        ],
        optimizers=[
            {"name": "mppi", "settings": {"sigma": 1e-6}, "tune": {"sigma": [1e-5, 0.5]}, "only": ["A"]},
            {
                "name": "cem",
                "sweep": {"elites": [2, 3]},
                "per_task": {"b": {"settings": {"noise_floor": 0.1}}},
            },
        ],
        seeds=[0, 1],
        max_evals=150,
        tuning={"trials": 3, "seeds": [7, 8]},
    )
    results = cbo_bench.compare(study, "out")
    swept = ["cem (elites=2)", "cem (elites=3)"]
    assert [(r.cell.task, r.cell.optimizer) for r in results.cells] == [
        ("a", "mppi"),
        *((t, o) for t in "ab" for o in swept),
    ]
    for result in results.cells:
        assert [[run.record["seed"] for run in trial] for trial in result.tuning] == [[7, 8]] * 3
        assert [(run.record["seed"], run.record["evaluations"]) for run in result.runs] == [
            (s, 150 if result.cell.task == "a" else 77) for s in (0, 1)
        ]
    assert results.cells[0].runs[0].record["settings"] == {"population": 10, "sigma": 0.5}
    assert results.cells[4].runs[0].record["settings"].items() >= {"elites": 3, "noise_floor": 0.1}.items()
    starts = [[run.history["best_cost"][0] for run in result.runs] for result in results.cells]
    assert starts == [starts[0]] * 5  # one instance and one x0 for each seed
    assert starts[0][0] != starts[0][1]

    with open("out/tuning.csv") as trials, open("out/curves.csv") as curves:
        chosen = [row for row in csv.DictReader(trials) if row["chosen"] == "True"]
        last = list(csv.DictReader(curves))[-1]
    assert len(chosen) == 5
    assert (chosen[0]["changes"], chosen[0]["evaluations"]) == ('{"sigma": 0.5}', "300")
    assert last["evaluations"] == "77"
    assert float(last["best_cost"]) == pytest.approx(
        np.median([r.best_cost for r in results.cells[4].runs]), rel=1e-3
    )


def test_a_tasks_own_tuning_seeds_may_not_be_reported():
    with pytest.raises(ValueError, match="both tuned on and reported"):
        cbo_bench.Study(tasks=[{"name": "tunnel", "tuning": {"trials": 2, "seeds": [0]}}], optimizers=["cem"])


def test_full_needs_a_study_with_two_sizes(cbo):
    assert "only one size" in cbo("compare", "demo", "--full", code=2)


def test_a_users_setting_replaces_the_recipes_in_every_stage():
    settings = recipes.for_task("tunnel").best_settings(
        {"anneal": 0.5, "population": 8, "rho": 1}, warm=False
    )
    assert (settings["anneal"], settings["population"], "ess" in settings) == (0.5, 8, False)
    assert settings["stages"][-1]["settings"] == {"noise": "local"}
    assert not any("population" in stage for stage in settings["stages"])


def test_a_failed_run_is_recorded_and_the_rest_go_on(cbo, toy, monkeypatch, no_figures):
    command = (
        "compare",
        "--task",
        toy,
        "--optimizer",
        "pycma",
        "--optimizer",
        "cem",
        "--seeds",
        "0",
        "--max-evals",
        600,
        "--out",
        "out",
    )
    with monkeypatch.context() as broken:
        broken.setattr("cbo_baselines.pycma.PyCMA.update", lambda *_: 1 / 0)
        assert "1 of 2 runs failed" in cbo(*command, code=1)
    assert [row["error"] for row in cbo_bench.load_results("out").rows] == [
        "ZeroDivisionError: division by zero",
        None,
    ]
    assert "pycma failed" in Path("out/report.html").read_text()
    cbo(*command)
    assert [row["evaluations"] for row in cbo_bench.load_results("out").rows] == [600, 600]


def test_statistics_against_scipy_and_by_hand():
    values = np.random.default_rng(0).normal(size=41)
    reference = stats.bootstrap(
        (values,), np.median, method="percentile", rng=np.random.default_rng(1)
    ).confidence_interval
    assert statistics.median_interval(values) == pytest.approx(tuple(reference), abs=0.06)
    assert statistics.median_interval(np.array([1, np.inf, np.inf])) == (1, np.inf)
    assert statistics.paired_p_value(np.arange(6.0), 2 * np.arange(6.0) + 1) == pytest.approx(2 / 2**6)
    assert statistics.paired_p_value(np.full(3, np.inf), np.full(3, np.inf)) == 1
    assert statistics.holm([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])
