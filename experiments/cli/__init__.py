"""The `shoal` command. Its modules import JAX only once a command runs."""

import atexit
import gc
import importlib
import sys
from collections.abc import Sequence
from importlib import metadata

from cyclopts import App, CycloptsError

COMMANDS = ("demo", "fit", "simtest", "sample", "project", "run", "convert", "report")
BAD_INPUT = 2
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        # Importing and tracing make millions of lasting objects, and searching them costs seconds.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    app = App(
        name="shoal",
        help="Simulate fish stocks, refit their assessments and test harvest rules.",
        version=lambda: metadata.version("shoal-mse"),
        result_action="return_value",
    )
    for name in COMMANDS:
        app.command(getattr(importlib.import_module(f"experiments.cli.{name}"), name), name=name)
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words and words[0] in COMMANDS[:-1] and not any(x.split("=")[0] == "--out" for x in words):
        words.insert(1, f"--out=shoal-{words[0]}")
    try:
        return app(words, exit_on_error=False, print_error=False) or 0
    except KeyboardInterrupt:
        print("shoal: interrupted. The same command resumes a run of replicates.", file=sys.stderr)
        return INTERRUPTED
    except (CycloptsError, OSError) as error:
        return _refuse(error)
    except ValueError as error:
        from operating_models.errors import InputError

        if not isinstance(error, InputError):
            raise
        return _refuse(error)


def _refuse(error: Exception) -> int:
    print(f"shoal: error: {error}", file=sys.stderr)
    return BAD_INPUT
