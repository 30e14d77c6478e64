from pathlib import Path

import pytest

import cbo_bench
from cbo_bench.studies.files import load_study

STUDY = 'tasks = ["tunnel"]\noptimizers = ["cbo", "evosax:CMA_ES"]\nseeds = [0, 1, 2]\nmax_evals = 100_000\n'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_evals", "max_eval", "Did you mean 'max_evals'"),
        ("100_000", "1,5", "not valid TOML.*line 4"),
        ("100_000", "100.5", "max_evals: .*whole number"),
        ("100_000", "1e18", "GB of memory"),
        ('"tunnel"', '"tunel"', r"tasks \(entry 1\).*Did you mean 'tunnel'"),
        ('"cbo"', '"cbx"', "cbx on tunnel.*Did you mean 'cbo'"),
        ('"cbo"', '{name = "cbo", settings = {sigmaa = 1}}', "cbo on tunnel.*Did you mean 'sigma'"),
        ('"cbo"', '{name = "cbo", settings = {seed = 1}}', "same for all"),
        ('"cbo"', '{name = "cbo", per_task.tunel = {}}', "task label"),
        ('"cbo"', '"cbo", "CBO"', "listed twice"),
        (
            '"cbo"',
            f'{{name = "cbo", sweep = {{lam = {list(range(99))}, dt = {list(range(99))}}}}}',
            "29,406 runs",
        ),
        ("1, 2]", "1, 1]", "seeds: .*twice"),
        ("100_000", "10\ntuning = {trials = 2, seeds = [2]}", "both tuned on and reported"),
    ],
)
def test_a_bad_study_is_refused_before_it_starts(old, new, message):
    Path("study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(ValueError, match=f"study.toml.*{message}"):
        cbo_bench.compare("study.toml", "out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "text",
    ["a." * 40_000 + "a = 1", "[" + '"a" .' * 40_000 + "a]", "a = " + "[" * 9999, "a = {" + "b." * 40_000],
    ids=["key", "table", "list", "inline table"],
)
def test_deep_nesting_is_refused(text):
    Path("study.toml").write_text(text)
    with pytest.raises(ValueError, match="more than 100 levels"):
        load_study("study.toml")


def test_dots_in_text_and_numbers_are_no_nesting():
    Path("study.toml").write_text(f"{STUDY}description = '{'.' * 199}' # {'[' * 199}")
    assert load_study("study.toml").description == "." * 199


TWO_POPULATIONS = """optimizers = ["cem"]
[[tasks]]
name = "tunnel"
settings = { population = 64 }
[[tasks]]
name = "tunnel"
label = "second"
"""


@pytest.mark.parametrize(
    "line",
    [
        "settings = { population = -3 }",
        "settings.population = 2e9",
        "settings.stages = [{ population = 0 }]",
        "options.horizon = nan",
        "options.horizon = -1",
        "backend = 'simd'",
        "seeds = [1, 1]",
        "setings = {}",
    ],
)
def test_the_entry_at_fault_is_blamed_and_not_a_namesake(line):
    Path("study.toml").write_text(TWO_POPULATIONS + line)
    with pytest.raises(ValueError, match=r"study\.toml: (tasks \(entry 2\)|\[cem on second\])"):
        cbo_bench.compare("study.toml", "out")


def test_a_task_file_is_found_beside_its_study(toy, monkeypatch, no_figures):
    Path("study.toml").write_text(f'tasks = ["{toy}"]\noptimizers = ["cem"]\nseeds = [0]\nmax_evals = 5')
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert cbo_bench.compare("../study.toml", "out").rows[0]["evaluations"] == 5
