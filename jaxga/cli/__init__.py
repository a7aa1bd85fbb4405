"""The `jaxga` command: parse, call the library, show."""

import argparse
import io
import os
import sys
import traceback
from collections.abc import Sequence

from jaxga.cli import run
from jaxga.cli.cache import keep_compiled_programs
from jaxga.engine.provenance import versions
from jaxga.text import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 no usable result, 2 bad input, 130 interrupted."""
    parser = argparse.ArgumentParser(prog="jaxga", description="Genetic algorithms on JAX.")
    parser.add_argument("--version", action="version", version=f"jaxga {versions()['jaxga-opt']}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (run,):
        command.register(commands).add_argument(
            "--traceback", action="store_true", help="show the whole traceback of an error"
        )
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not exist in the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    keep_compiled_programs()
    try:
        return arguments.command(arguments)
    except KeyboardInterrupt:
        print("jaxga: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if arguments.traceback:
            raise
        print(f"jaxga: {explain(error, getattr(arguments, 'file', None))}", file=sys.stderr)
        return 2


def explain(error: Exception, script: object) -> str:
    """One line, with the place in the user's script if the error arose there."""
    is_ours = type(error) in (ValueError, TypeError, MemoryError) or isinstance(error, OSError)
    text = str(error) if is_ours else f"{type(error).__name__}: {error}"
    own = os.path.realpath(str(script))
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == own]
    place = f"{script}, line {lines[-1]}: " if lines else ""
    return "\n".join(map(printable, (place + text).splitlines()))
