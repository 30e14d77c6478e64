"""Every snippet in the manual runs, and every link leads somewhere."""

import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import pytest

from cbo_bench.cli import main
from cbo_bench.studies import files, runner

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page
    for page in [ROOT / "README.md", ROOT / "results/README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
BLOCK = re.compile(r"(<!-- not run -->\n)?^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def snippets(page):
    return [(language, code) for skipped, language, code in BLOCK.findall(page.read_text()) if not skipped]


@pytest.mark.filterwarnings("ignore:No GL")
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if snippets(page)])
def test_snippets_run(name, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.syspath_prepend(".")
    namespace = {}
    for language, code in snippets(PAGES[name]):
        if language == "python":
            exec(compile(code, name, "exec"), namespace)
        elif language == "toml" and "tasks" in (content := tomllib.loads(code)):
            assert runner.check(files.validate(content))
        for line in code.splitlines() if language == "sh" else ():
            monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
            with pytest.raises(SystemExit, match=r"^0$"):
                main()


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
