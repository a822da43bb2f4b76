"""Runs the job's main file as Python would."""

from __future__ import annotations

import os
import sys
import traceback
import types
from collections.abc import Mapping, Sequence
from importlib.machinery import SourceFileLoader

from unskew._errors import Error

PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


def _load_from(sources: Mapping[str, bytes]) -> None:
    """Modules among `sources` are imported from there, and their cached bytecode is neither read nor written."""
    original = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> types.CodeType | None:
        source = sources.get(os.path.realpath(loader.path))
        return original(loader, name) if source is None else compile(source, loader.path, "exec", dont_inherit=True)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]


def _print_traceback(error: BaseException) -> None:
    """Without our own frames, so that it reads as if the job had run by itself."""
    shown = traceback.TracebackException.from_exception(error)
    part: traceback.TracebackException | None = shown
    while part is not None:
        part.stack[:] = [frame for frame in part.stack if not frame.filename.startswith(PACKAGE_FOLDER)]
        part = part.__cause__ or part.__context__
    sys.stderr.writelines(shown.format())


def read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise Error(
            "unreadable_file", f"{path} cannot be read: {error.strerror}. Name the job's main .py file."
        ) from None


def run(path: str, arguments: Sequence[str], sources: Mapping[str, bytes]) -> int:
    """Gives the job's exit status. `sources` stand in for the files with those real paths."""
    source = sources.get(os.path.realpath(path)) or read(path)
    main = types.ModuleType("__main__")
    main.__file__ = os.path.abspath(path)
    if sources:
        _load_from(sources)
    # This command's own module must outlive its place in `sys.modules`.
    own_main, sys.modules["__main__"] = sys.modules["__main__"], main
    sys.argv = [path, *arguments]
    sys.path[0] = os.path.dirname(os.path.realpath(path))
    try:
        exec(compile(source, main.__file__, "exec", dont_inherit=True), vars(main))  # noqa: S102
    except SystemExit as request:
        if not isinstance(request.code, (int, type(None))):
            print(request.code, file=sys.stderr)
            return 1
        return request.code or 0
    except Exception as error:  # noqa: BLE001 (it is the job's own)
        _print_traceback(error)
        return 1
    finally:
        sys.stdout.flush()
        del own_main
    return 0
