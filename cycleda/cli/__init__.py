"""The command line. Heavy libraries load inside the commands that need them."""

import codecs
import io
import logging
import os
import signal
import sys
import warnings
from typing import Any

from cycleda.base.accounting import InputNote
from cycleda.base.errors import InputError, InputWarning, RunError


def main() -> None:
    """Run the command in sys.argv. Exit with 0 when done, 1 if the run failed and 2 on bad input or settings."""
    _use_utf8()
    # Prefect's own lines go to its UI and the cycle's log. The terminal gets one message.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("PREFECT_LOGGING_INTERNAL_LEVEL", "CRITICAL")
    logging.raiseExceptions = False  # or each line that the server does not take prints a traceback
    warnings.showwarning = _show_warning
    from cycleda.cli.app import app

    try:
        app(prog_name="cycleda")
    except InputError as error:
        _exit_with(2, error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
    except (RunError, OSError) as error:
        _exit_with(1, error)


def _use_utf8() -> None:
    """In an ASCII locale Python can neither print Zürich nor open a file of that name, so start again in UTF-8 mode."""
    is_program = getattr(sys.modules["__main__"], "main", None) is main
    if is_program and sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"PYTHONUTF8": "1"})
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            # A terminal keeps its encoding. A pipe or a file gets UTF-8, which loses nothing.
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")


def _exit_with(code: int, error: Exception) -> None:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(code)


_shown: set[str] = set()


def shown_messages() -> set[str]:
    """Return the set of the warnings and notes that have been printed. One that is added is not printed again."""
    return _shown


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if (issubclass(category, InputWarning | InputNote) or sys.warnoptions) and str(message) not in _shown:
        _shown.add(str(message))
        print(f"{'Note' if issubclass(category, InputNote) else 'Warning'}: {message}", file=sys.stderr)
