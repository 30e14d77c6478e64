"""Results say which commit and CPU made them."""

import csv
import subprocess
import tomllib

import cbo_bench
from cbo_bench import packages
from cbo_bench.jobs import provenance

uncached_commit = provenance.commit.__wrapped__


def repository(folder):
    def git(*arguments):
        command = [
            "git",
            "-C",
            folder,
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.com",
            *arguments,
        ]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    (folder / "cbo_opt").mkdir()
    (folder / "cbo_opt/code.py").write_text("x = 1\n")
    git("init"), git("add", "."), git("commit", "--no-gpg-sign", "-m", "First")
    return git("log", "--format=%H")[:7]


def test_only_changes_to_the_source_mark_a_commit(tmp_path):
    head = repository(tmp_path)
    (tmp_path / "notes.md").write_text("Not code.")
    assert uncached_commit(tmp_path) == head
    (tmp_path / "cbo_opt/code.py").write_text("x = 2\n")
    assert uncached_commit(tmp_path) == f"{head}+changes"


def test_every_package_of_the_wheel_counts_as_ours():
    project = tomllib.loads((packages.ROOT / "pyproject.toml").read_text())
    assert sorted(packages.FOLDERS) == project["tool"]["setuptools"]["packages"]


def test_a_users_repository_around_the_library_is_not_ours(tmp_path):
    head = repository(tmp_path)
    (tmp_path / "site-packages").mkdir()
    assert uncached_commit(tmp_path / "site-packages") != head


def test_a_machine_without_git_gives_no_commit(tmp_path, monkeypatch):
    repository(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert uncached_commit(tmp_path) is None


def test_a_table_names_every_commit_that_went_into_a_row(tmp_path, monkeypatch):
    monkeypatch.setattr("cbo_bench.report.page._Section.add_figures", lambda *_: None)
    monkeypatch.setattr(provenance, "cpu", lambda: "Some CPU")
    for commit, seeds in (("aaaaaaa", [0]), ("bbbbbbb", [0, 1])):
        monkeypatch.setattr(provenance, "commit", lambda commit=commit: commit)
        cbo_bench.compare(
            cbo_bench.Study(tasks=["double-cartpole"], optimizers=["cem"], seeds=seeds, max_evals=10),
            tmp_path,
        )

    def origins(name):
        rows = csv.DictReader((tmp_path / name).read_text().splitlines())
        return [(row["commit"], row["cpu"]) for row in rows]

    assert origins("results.csv") == [("aaaaaaa", "Some CPU"), ("bbbbbbb", "Some CPU")]
    assert origins("table.csv") == [("aaaaaaa; bbbbbbb", "Some CPU")]
    assert "bbbbbbb" in (tmp_path / "report.html").read_text()
