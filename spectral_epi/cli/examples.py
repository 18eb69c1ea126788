import argparse
from pathlib import Path

from ..base.errors import ModelError
from ..base.files import write_atomically
from ..base.text import table
from .common import emit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example to copy; leave it out for a list")
    parser.add_argument("destination", nargs="?", default=".", metavar="PATH", help="a file or folder (default: here)")
    parser.add_argument("--json", action="store_true", help="print one JSON document and nothing else")


def run(arguments: argparse.Namespace) -> bool:
    from ..base.documents import document
    from ..model.catalogue import example_names, example_path

    if arguments.name is None:
        rows = [(name, example_path(name).read_text("utf-8").splitlines()[0].lstrip("# ")) for name in example_names()]
        listed = [{"name": name, "summary": summary} for name, summary in rows]
        emit(arguments, document(examples=listed), table(rows) + "\n\nCopy one with: spectral-epi examples NAME")
        return True
    source, target = example_path(arguments.name), Path(arguments.destination)
    target = target / source.name if target.is_dir() else target
    if target.exists():
        raise ModelError(
            "this file exists already. Remove it, or give another name after the example's.", file=str(target)
        )
    write_atomically(target, source.read_bytes())
    emit(arguments, document(file=str(target)), f"Wrote {target}")
    return True
