"""Ending a command on request."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

RESUME = "Run the same command again to resume."


@contextmanager
def stoppable(advice: str = RESUME) -> Iterator[None]:
    """Turn Ctrl-C, a plain kill or a hang-up during the block into one line, with `advice`, and exit code 130.

    All three unwind the stack, so that workers, jobs and the server end too.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    previous_hook = sys.unraisablehook

    def repeat_interrupt(lost: Any) -> None:
        """Python drops an interrupt that lands in a finalizer, or in the callback that JAX gives the collector."""
        if isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(0.05, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            previous_hook(lost)

    sys.unraisablehook = repeat_interrupt
    try:
        yield
    except BaseException as error:
        if not _is_interruption(error):
            raise
        print(f"Stopped. {advice}", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        sys.unraisablehook = previous_hook


def _is_interruption(error: BaseException | None) -> bool:
    """Prefect has its own exception for a kill, and a library that is interrupted as it loads may raise any."""
    if error is None or isinstance(error, SystemExit):
        return False
    named = isinstance(error, KeyboardInterrupt) or type(error).__name__ == "TerminationSignal"
    return named or _is_interruption(error.__cause__ or error.__context__)
