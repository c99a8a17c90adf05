"""The command line. Heavy libraries load inside the commands that need them."""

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
