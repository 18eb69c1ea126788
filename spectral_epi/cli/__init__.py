"""The `spectral-epi` command. It imports only the command that is run, so that help comes at once."""

import argparse
import codecs
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from ..base.errors import AccuracyError, ModelError
from ..base.symbols import spell_unencodable
from ..base.text import printable
from ..base.version import __version__

COMMANDS = {
    "analyze": "growth rate, R0, every steady state and its stability",
    "examples": "list the bundled models, or copy one out to edit",
    "check": "show what was read from a model and its data",
    "control": "the critical value of a parameter, at which the reproduction number is 1",
    "conditions": "which of the papers' sufficient conditions hold",
    "sensitivity": "derivatives of the growth rate, R0 and an eigenvalue",
    "continue": "follow the steady states in a parameter, and locate bifurcations",
    "orbits": "periodic orbits born at Hopf points",
    "simulate": "the nonlinear system in time",
    "sweep": "analyses over a grid of parameters, into a CSV file",
    "fit": "fit parameters to seroprevalence by age, and to counts by age and time",
    "compare": "cases averted and doses given, in scenarios beside a baseline",
    "converge": "errors against mesh width and degree",
    "export": "write a state's generator as Matrix Market or PETSc binary",
}
BAD_INPUT, INACCURATE, INTERRUPTED = 2, 3, 130


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="spectral-epi",
        description="Stability analysis of epidemic models in continuous age.",
        epilog="Try: spectral-epi analyze measles. Exit status: 0 a result, 2 bad input, 3 accuracy not reached.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False
        )
        if words[:1] == [name]:
            module = importlib.import_module(f"{__package__}.{name.replace('continue', 'continuation')}")
            module.add_arguments(command)
            command.add_argument(
                "-v", "--verbose", action="count", default=0, help="tell each step on standard error; -vv tells more"
            )
            command.set_defaults(run=module.run)
    arguments, others = parser.parse_known_args(words)
    if others and arguments.command == "fit" and arguments.serology is None and not others[0].startswith("-"):
        arguments.serology = others.pop(0)  # argparse looks for an optional file only before the first flag
    if others:
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    if arguments.version:
        from age_operators.structured.solve import description

        print(f"spectral-epi {__version__} ({description()})")
        parser.exit()
    if not arguments.command:
        parser.print_help(sys.stderr)
        parser.exit(BAD_INPUT)
    return arguments


def main(words: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MPLBACKEND", "Agg")
    codecs.register_error("spell", spell_unencodable)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="spell")
    try:
        arguments = _parse(list(sys.argv[1:] if words is None else words))
        from ..base.arithmetic import checked_arithmetic
        from .verbose import log_shown

        with checked_arithmetic(), log_shown(arguments.verbose) if arguments.verbose else nullcontext():
            return 0 if arguments.run(arguments) else INACCURATE
    except (ModelError, AccuracyError, OSError, MemoryError) as error:
        print(f"spectral-epi: {printable(str(error) or 'out of memory. Use a coarser mesh.')}", file=sys.stderr)
        return INACCURATE if isinstance(error, AccuracyError) else BAD_INPUT
    except KeyboardInterrupt:
        print("spectral-epi: interrupted", file=sys.stderr)
        return INTERRUPTED
