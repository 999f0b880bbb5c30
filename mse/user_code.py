"""A user's own rule or metric, from a Python file."""

import functools
import inspect
import sys
import traceback
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from estimators.formats.text import read_text
from operating_models.errors import InputError, suggestion


@dataclass(frozen=True)
class UserFunction:
    """It carries its file's source, so it can go to a worker that shares no disk."""

    name: str
    source: str
    path: str = field(compare=False)

    @staticmethod
    def read(reference: str, folder: Path) -> "UserFunction":
        """From "file.py:function"."""
        file, _, name = reference.rpartition(":")
        path = folder / file.replace("\\", "/")
        found = UserFunction(name.strip(), read_text(path), str(path))
        found.function  # noqa: B018  A faulty file is refused now, not in the middle of a run.
        return found

    @property
    def function(self) -> Callable[..., Any]:
        names = _run(self.source, self.path)
        if not callable(names.get(self.name)):
            own = [name for name, x in names.items() if inspect.isfunction(x)]
            hint = suggestion(self.name, own)
            raise InputError(f"it has no function '{self.name}'. {hint}", self.path)
        return names[self.name]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


@functools.cache
def _run(source: str, path: str) -> dict[str, Any]:
    module = types.ModuleType(f"shoal_user_{abs(hash((source, path)))}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, path, "exec"), vars(module))
    except SyntaxError as error:
        raise InputError(f"it is not valid Python: {error.msg}", path, error.lineno) from None
    except Exception as error:
        raise failure("running it", error, path) from error
    return vars(module)


def plain_function(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.function if isinstance(function, UserFunction) else function


def name_of(function: Callable[..., Any]) -> str:
    return getattr(plain_function(function), "__name__", type(function).__name__)


def failure(what: str, error: Exception, path: str | None, hint: str = "") -> InputError:
    """An error in a user's code, with the last line of theirs that ran."""
    lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == path]
    cause = f"{what} raised {type(error).__name__}: {str(error).partition(chr(10))[0]} {hint}"
    return InputError(cause.strip(), path, lines[-1] if lines else None)
