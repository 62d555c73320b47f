"""Print each dependency at the oldest version that pyproject.toml allows, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
print(*(requirement.replace(">=", "==") for requirement in project["project"]["dependencies"]), sep="\n")
