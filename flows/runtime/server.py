"""The Prefect server: the user's if they have one, or else one that starts and stops with the command."""

import os
import secrets
import socket
import sqlite3
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import httpx
from prefect.client.orchestration import get_client
from prefect.settings import get_current_settings, temporary_settings

from cycleda.base.errors import InputError, RunError, warn
from cycleda.base.files import cache_directory
from cycleda.flows.runtime.prefect_internals import flush_events
from cycleda.flows.runtime.server_tuning import tune_server
from cycleda.store.lock import lock_holder, write_lock

LOOPBACK = "127.0.0.1"
_START_SECONDS = 180
_MAX_RESTARTS = 5  # in a row, of a server that never lasts _LASTING_SECONDS
_LASTING_SECONDS = 60
# Prefect insists on a write-ahead log, whose index SQLite shares through a mapped file, which is not safe on NFS. With
# this VFS one process locks the database, and keeps the index in its own memory. The server starts in that folder.
_DATABASE = "file:prefect.db?vfs=unix-excl"
_IDLE_SERVICES = "SCHEDULER LATE_RUNS FOREMAN TRIGGERS PAUSE_EXPIRATIONS CANCELLATION_CLEANUP REPOSSESSOR"


@dataclass(frozen=True)
class Api:
    """A Prefect server.

    Attributes:
        url: Its address.
        password_file: Holds its password, if it is our own and beyond loopback.
        home: The folder of its database, if it is our own.
    """

    url: str
    password_file: Path | None = None
    home: Path | None = None

    @property
    def ui(self) -> str:
        """The address of its web UI."""
        return self.url.removesuffix("/").removesuffix("/api") + "/v2/"


def find_user_api() -> Api | None:
    """Return the server that PREFECT_API_URL or the Prefect profile names, or None if they name none.

    Raises:
        InputError: It does not answer, or refuses our credentials.
    """
    url = get_current_settings().api.url
    if not url:
        return None
    try:
        with temporary_settings({"client.max_retries": 0}), get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except Exception as error:
        if getattr(getattr(error, "response", None), "status_code", None) in (401, 403):
            raise InputError(f"PREFECT_API_URL: {url} refuses us. Set PREFECT_API_AUTH_STRING or _KEY.") from None
        raise InputError(
            f"PREFECT_API_URL: no Prefect server answers at {url}. Start it, or unset the variable and cycleda will "
            "start its own."
        ) from None
    return Api(url)


@contextmanager
def prefect_api(run: Path, host: str = LOOPBACK, port: int = 0, with_ui: bool = False) -> Iterator[Api]:
    """Point Prefect at a server: the user's, else the one that serves this directory, else one started for the block.

    Args:
        run: The directory whose .prefect/ folder holds our own server's database.
        host: Where our own server listens. Beyond loopback it gets a password.
        port: Its port, or 0 for any free one.
        with_ui: Whether it also serves the UI and starts scheduled runs.

    Raises:
        InputError: The user's server does not answer, or the port is taken.
        RunError: The server did not start, or failed during the block.
    """
    try:
        with _connect(run, host, port, with_ui) as api:
            yield api
    except httpx.HTTPError as error:
        cause = f"status {error.response.status_code}" if isinstance(error, httpx.HTTPStatusError) else repr(error)
        raise RunError(
            f"Prefect's server failed ({cause}), as it does when its disk is full. No result is lost: see to the "
            "server, and run the same command again."
        ) from error


@contextmanager
def running_api(run: Path) -> Iterator[Api | None]:
    """Point Prefect at the user's server or the one that serves this directory. Yield None if neither is up."""
    try:
        api = find_user_api()
    except InputError:
        yield None
        return
    if api is None and lock_holder(home := run / ".prefect"):
        with _point_at((home / "url").read_text(), home) as own:
            yield own
    else:
        yield api


@contextmanager
def _connect(run: Path, host: str, port: int, with_ui: bool) -> Iterator[Api]:
    if api := find_user_api():
        yield api
        return
    home = run / ".prefect"
    home.mkdir(parents=True, exist_ok=True, mode=0o700)
    served = lock_holder(home)  # by `cycleda serve`, in whose UI this work should show too
    with (
        nullcontext((home / "url").read_text()) if served else _run_own_server(home, host, port, with_ui) as url,
        _point_at(url, home) as own,
        temporary_settings({"server.ui.enabled": bool(served) or with_ui}),  # without one, no chart is drawn
    ):
        yield own


@contextmanager
def _point_at(url: str, home: Path) -> Iterator[Api]:
    password_file = None if urlsplit(url).hostname == LOOPBACK else _ensure_password(home)
    password = password_file.read_text().strip() if password_file else None
    with temporary_settings({"api.url": url, "api.auth_string": password, "server.ephemeral.enabled": False}):
        try:
            yield Api(url, password_file, home)
        finally:
            flush_events()


@contextmanager
def _run_own_server(home: Path, host: str, port: int, with_ui: bool) -> Iterator[str]:
    password = None if host == LOOPBACK else _ensure_password(home).read_text().strip()
    try:
        listener = socket.create_server((host, port), backlog=2048)
    except OSError as error:
        raise InputError(f"cannot listen on {host} port {port}: {error.strerror}. Choose another --port.") from None
    url = f"http://{host}:{listener.getsockname()[1]}/api"
    (home / "url").write_text(url)
    server = _Server(home, listener, url, password, with_ui)
    with listener, write_lock(home):
        try:
            server.start()
            yield url
        finally:
            server.stop()


class _Server:
    """We hold the listening socket, so clients only wait while a server that was killed starts again."""

    def __init__(self, home: Path, listener: socket.socket, url: str, password: str | None, with_ui: bool) -> None:
        self._home, self._listener, self._url = home, listener, url
        self._stopping, self._guard = False, threading.Lock()
        self._environment = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")} | {
            "PREFECT_HOME": str(home.absolute()),
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{_DATABASE}&uri=true",
            "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
            "DO_NOT_TRACK": "1",
            "PREFECT_SERVER_UI_ENABLED": str(with_ui),
            "PREFECT_SERVER_UI_API_URL": "/api",
            "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(cache_directory("prefect-ui").absolute()),
            "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": url.removesuffix("/api"),
            "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
            "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": str(with_ui),
        }
        if not with_ui:  # nobody watches and nothing is scheduled, so it need only keep the history
            self._environment |= {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in _IDLE_SERVICES.split()}
        self._environment |= tune_server(with_ui)
        if password:
            self._environment["PREFECT_SERVER_API_AUTH_STRING"] = password

    def start(self) -> None:
        self._spawn()
        is_up = self._await_health()
        if not is_up and _set_aside_if_damaged(self._home / "prefect.db"):
            self._spawn()
            is_up = self._await_health()
        if not is_up:
            log = self._home / "server.log"
            last = "".join(log.read_text(errors="replace").strip().splitlines()[-1:])
            raise RunError(f"Prefect's server did not start. Its log, {log}, ends: {last}")
        threading.Thread(target=self._keep_alive, daemon=True).start()

    def stop(self) -> None:
        with self._guard:
            self._stopping = True
        with suppress(AttributeError):
            assert self._process.stdin
            self._process.stdin.close()
            try:
                self._process.wait(10)
            except subprocess.TimeoutExpired:
                self._process.kill()

    def _spawn(self) -> None:
        self._home.mkdir(exist_ok=True, mode=0o700)
        if not (self._home / "prefect.db").exists():
            for orphan in self._home.glob("prefect.db-*"):
                orphan.unlink()
        command = [sys.executable, "-P", "-m", "cycleda.flows.runtime.server_process", str(self._listener.fileno())]
        with (self._home / "server.log").open("ab") as log:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=self._environment,
                pass_fds=[self._listener.fileno()],
                start_new_session=True,  # Ctrl-C must leave it up until the runs have reported their end
            )

    def _await_health(self) -> bool:
        deadline = time.monotonic() + _START_SECONDS
        with httpx.Client(trust_env=False, timeout=1) as client:
            while self._process.poll() is None and time.monotonic() < deadline:
                with suppress(httpx.TransportError):
                    if client.get(f"{self._url}/health").is_success:
                        return True
                time.sleep(0.05)
        self._process.kill()
        self._process.wait()
        return False

    def _keep_alive(self) -> None:
        restarts = 0
        while restarts < _MAX_RESTARTS:
            started = time.monotonic()
            self._process.wait()
            restarts = restarts + 1 if time.monotonic() - started < _LASTING_SECONDS else 1
            with self._guard:
                if self._stopping:
                    return
                with suppress(OSError):
                    self._spawn()
        self._process.wait()
        self._listener.close()  # so that clients fail at once


def _set_aside_if_damaged(database: Path) -> bool:
    """The run goes on with a new one. A database that is merely locked, or on a full disk, stays."""
    try:
        with closing(sqlite3.connect(f"{database.absolute().as_uri()}?vfs=unix-excl&mode=rw", uri=True)) as connection:
            if connection.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
                return False
    except sqlite3.OperationalError:
        return False
    except sqlite3.DatabaseError:
        pass
    prefix = f"unreadable-{time.strftime('%Y%m%d%H%M%S', time.gmtime())}-"
    for path in database.parent.glob(f"{database.name}*"):
        path.replace(path.with_name(prefix + path.name))
    warn(f"{database} is damaged, and is now {prefix}{database.name}. Only Prefect's history is lost.")
    return True


def _ensure_password(home: Path) -> Path:
    path = home / "password"
    if not path.exists() or not path.stat().st_size:
        path.touch(mode=0o600)
        path.write_text(f"cycleda:{secrets.token_urlsafe(24)}\n")
    return path
