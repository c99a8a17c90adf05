"""Running a program so that nothing it starts outlives the call."""

import os
import re
import shlex
import shutil
import signal
import subprocess
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import psutil

from cycleda.base.errors import InputError, did_you_mean
from cycleda.base.section import SettingError
from cycleda.base.times import format_time

_PLACEHOLDER = re.compile(r"\{(\w+)(?::([^{}]+))?\}")
_GRACE_SECONDS = 2  # for a launcher to end its ranks on other nodes
_POLL_SECONDS = 0.2  # a time limit can interrupt a thread only between two waits
_GUARD = 'read _; kill -s TERM -- "-$0"; sleep "$1"; kill -s KILL -- "-$0"'


def execute(command: Sequence[str], folder: Path, log: Path) -> str | None:
    """Run a program to its end, and then end whatever it has started.

    A guard waits on a pipe from this process, so the program also ends if this process is killed outright.

    Args:
        command: The program and its arguments. No shell reads them.
        folder: Its working directory.
        log: The file to which the command and both output streams are appended.

    Returns:
        None for status 0, and otherwise a phrase such as "ended with status 1".

    Raises:
        InputError: The program is missing or may not be run.
    """
    with log.open("ab") as stream:
        stream.write(f"$ {shlex.join(command)}\n".encode())
        stream.flush()
        try:
            process = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=stream, stderr=stream, start_new_session=True
            )
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"{command[0]}: {error.strerror}. Name a program that this node can run.") from None
    watch = ["sh", "-c", _GUARD, str(process.pid), str(_GRACE_SECONDS)]
    with subprocess.Popen(watch, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True) as guard:
        try:
            while process.poll() is None:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
        finally:
            _terminate_tree(process)
            guard.kill()
    if process.returncode < 0:
        return f"was ended by signal {-process.returncode} ({signal.strsignal(-process.returncode)})"
    return f"ended with status {process.returncode}" if process.returncode else None


def fill_placeholders(command: Sequence[str], values: Mapping[str, object]) -> list[str]:
    """Put values in place of each {name} in a command's arguments. A time may have a format: {start:%Y%m%d}."""

    def value(match: re.Match[str]) -> str:
        if isinstance(found := values[match[1]], datetime):
            return found.strftime(match[2]) if match[2] else format_time(found)
        return str(found)

    return [command[0], *(_PLACEHOLDER.sub(value, argument) for argument in command[1:])]


def list_placeholders(command: Sequence[str]) -> list[str]:
    """List the name in each {name} of a command's arguments."""
    return [name for argument in command[1:] for name, _ in _PLACEHOLDER.findall(argument)]


def require_placeholders(command: Sequence[str], known: Collection[str], key: str) -> None:
    """Raise a SettingError for the setting `key` if the command has a {name} that is not `known`."""
    for name in list_placeholders(command):
        if name not in known:
            raise SettingError(key, f"nothing stands for {{{name}}}. {did_you_mean(name, known)}")


def require_program(program: str, key: str) -> None:
    """Raise an InputError that names the setting `key` if the program cannot be run on this machine."""
    if not shutil.which(program):
        raise InputError(f"{key}: {program} is not a program that can be run here. Check its name and permissions.")


def _terminate_tree(process: subprocess.Popen[bytes]) -> None:
    """Its process group, and those of its descendants that have left the group."""
    tree: list[psutil.Process] = []
    if process.poll() is None:
        with suppress(psutil.Error):
            tree = psutil.Process(process.pid).children(recursive=True)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    for descendant in tree:
        with suppress(psutil.Error):
            descendant.kill()
    process.wait()
