"""Print the requirements of the tests, with each dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

LEFT_OUT = ("chebfun",)  # it needs a later NumPy than the lowest


def pins(pyproject: str) -> list[str]:
    project = tomllib.loads(pyproject)["project"]
    extras = project["optional-dependencies"]
    lowest = set()
    for requirement in project["dependencies"] + extras["dask"] + extras["test"]:
        if match := re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)", requirement):
            lowest.add("==".join(match.groups()))
        elif requirement in extras["test"]:
            lowest.add(requirement)
        else:
            raise SystemExit(f"{requirement} has no lowest version. Give it one with >= in pyproject.toml.")
    return sorted(pin for pin in lowest if not pin.startswith(LEFT_OUT))


if __name__ == "__main__":
    print(*pins((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")), sep="\n")
