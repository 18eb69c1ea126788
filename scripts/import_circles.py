"""Fail if files import each other in a circle at run time, from inside functions too.

import-linter orders the folders, and this orders the files. Usage: python scripts/import_circles.py PACKAGE...
"""

import sys
from graphlib import CycleError, TopologicalSorter

import grimp


def packages_above(module: str) -> set[str]:
    parts = module.split(".")
    return {".".join(parts[:count]) for count in range(1, len(parts))}


def run_by(graph: grimp.ImportGraph, module: str) -> set[str]:
    """What a module imports, and the `__init__.py` of each package that it enters on the way."""
    imported = graph.find_modules_directly_imported_by(module)
    if "importlib" in imported:  # a package that loads its modules by name may load any of them
        imported |= graph.find_descendants(module)
    entered = {package for name in imported for package in packages_above(name)}
    return imported | (entered - packages_above(module) - {module})


def circle(packages: list[str]) -> list[str]:
    """Modules that each import the next, the last being the first again. Empty if there is no circle."""
    graph = grimp.build_graph(
        *packages, include_external_packages=True, exclude_type_checking_imports=True, cache_dir=None
    )
    try:
        TopologicalSorter({module: run_by(graph, module) for module in graph.modules}).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


if __name__ == "__main__":
    if found := circle(sys.argv[1:]):
        sys.exit("These files import each other in a circle:\n  " + "\n  -> ".join(found))
