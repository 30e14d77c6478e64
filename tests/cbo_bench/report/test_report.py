import csv
import re
import shutil
from pathlib import Path

import cbo_bench
from cbo_bench.cli.printing import print_study
from cbo_bench.colors import distinct_colors
from cbo_bench.report import figures

LABEL = "<b>=1+1_%"


def test_the_report_is_one_file_in_which_labels_stay_text(cbo, toy, tmp_path, monkeypatch):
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

    # A report needs no code of the task's, and runs none.
    Path("out/report.html").unlink()
    shutil.rmtree("out/figures")
    Path("toy.py").write_text("open('was-run', 'w')")
    assert LABEL in cbo("report", "out")
    assert Path("out/report.html").read_text() == page
    shutil.rmtree("out/pictures")
    monkeypatch.setattr("cbo_bench.report.page._CURVES", {})
    cbo("report", "out")
    assert "No paths or animations yet" in Path("out/report.html").read_text()
    assert not Path("was-run").exists()


def test_a_report_imports_no_task_that_shares_its_label_with_a_built_in_one(cbo, toy, monkeypatch):
    monkeypatch.setattr("cbo_bench.report.page._CURVES", {})
    with monkeypatch.context() as patch:
        patch.setattr("cbo_bench.report.page._Section.add_figures", lambda *_: None)
        tasks = [{"name": "double-cartpole", "label": "one"}, {"name": toy, "label": "one (num_knots=3)"}]
        tasks[0]["sweep"] = {"num_knots": [3]}
        optimizers = [
            {"name": name, "only": [task["label"]]} for name, task in zip(("cem", "mppi"), tasks, strict=True)
        ]
        cbo_bench.compare(cbo_bench.Study(tasks=tasks, optimizers=optimizers, seeds=[0], max_evals=1), "out")
    Path("toy.py").write_text("open('was-run', 'w')")
    cbo("report", "out")
    assert not Path("was-run").exists()


def test_plots_keep_a_label_as_it_is():
    figure, _ = figures._figure()
    figures._legend(figure, {"_hidden": {}, "$x^2$": {}})
    assert [(text.get_text(), text.get_parse_math()) for text in figure.legends[0].get_texts()] == [
        ("_hidden", False),
        ("$x^2$", False),
    ]


def test_optimizers_that_end_at_the_same_cost_are_a_tie(cbo, toy, no_figures, capsys):
    # With one rollout, each has only the start.
    study = cbo_bench.Study(tasks=[toy], optimizers=["cem", "mppi"], seeds=[0, 1], max_evals=1)
    print_study(cbo_bench.compare(study, "out"))
    with open("out/table.csv") as file:
        assert [(row["is_best"], row["is_tied"]) for row in csv.DictReader(file)] == [("False", "True")] * 2
    tables = re.findall(r"(?s)<table.*?</table>", Path("out/report.html").read_text())
    printed, _, verdict = capsys.readouterr().out.partition("cem and mppi tie, so there is no winner.")
    assert "Lower costs are better" in verdict
    assert "there is no winner" in Path("out/report.html").read_text()
    for text in (printed, Path("out/table.tex").read_text(), tables[0]):
        assert re.findall(r"\b(tie|best|worse)\b", text) == ["tie", "tie"]
    assert tables[0].count('<tr class="leader">') == 2
    method = Path("out/report.html").read_text().partition('id="method"')[2]
    assert "<dt>Range</dt>" in method and "Gap" not in method and "Half step" not in method


def test_no_two_lines_of_a_plot_have_one_colour():
    for count in (3, 8, 9, 40):
        assert len(set(distinct_colors(count))) == count
