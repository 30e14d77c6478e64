"""This library's own packages."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each one's folder in a checkout, by the name that imports it.
FOLDERS = {file.parent.name: file.parent.name for file in ROOT.glob("cbo_*/__init__.py")}
FOLDERS["cbo_baselines"] = "baselines"
