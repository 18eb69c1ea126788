"""Print pip constraints that hold each dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path


def pins(pyproject: str) -> list[str]:
    project = tomllib.loads(pyproject)["project"]
    extras = project["optional-dependencies"]
    lowest = set()
    for requirement in project["dependencies"] + extras["dask"] + extras["test"]:
        if match := re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)", requirement):
            lowest.add("==".join(match.groups()))
        elif requirement not in extras["test"]:
            raise SystemExit(f"{requirement} has no lowest version. Give it one with >= in pyproject.toml.")
    return sorted(lowest)


if __name__ == "__main__":
    print(*pins((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")), sep="\n")
