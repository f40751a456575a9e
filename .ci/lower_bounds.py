"""Print each dependency of the package and its extras, pinned to its declared lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
optional = project["optional-dependencies"]
extras = (needs for name, needs in optional.items() if name not in ("dev", "test"))
for requirement in sum(extras, project["dependencies"]):
    bounded = re.match(r"([\w-]+)(\[.*\])?>=([\d.]+)", requirement)
    if bounded is None:
        raise SystemExit(f"{requirement} has no lower bound.")
    print(f"{bounded[1]}=={bounded[3]}")
