"""Print the lower bound of each run-time dependency in pyproject.toml as a pip constraint."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in sum(
    (extras[name] for name in ("plot", "arviz", "dask", "sklearn")), project["dependencies"]
):
    if floor := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        print(f"{floor[1]}=={floor[2]}")
