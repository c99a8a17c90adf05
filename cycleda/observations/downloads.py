"""Files named by URL. Each is fetched once, and enters the cache only when it is whole and recognised."""

import hashlib
import os
import re
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from cycleda.base.errors import InputError, RunError
from cycleda.base.files import PARTIAL_SUFFIX, cache_directory
from cycleda.observations.columns import ReadOptions
from cycleda.observations.readers import explain_unrecognised, is_web_page
from cycleda.observations.readers.base import Source

PAUSES_SECONDS = (1.0, 4.0, 15.0)  # before each further attempt
SILENCE_SECONDS = 60.0
_TRANSIENT_STATUSES = (408, 425, 429)


class Forbidden(InputError):
    """The server answered 403, as some archives do for a file that they no longer keep."""


def is_url(location: str) -> bool:
    """Tell whether a location has a scheme."""
    return "://" in location


def redact_url(location: str) -> str:
    """Remove the user and password from a URL, for messages and records."""
    return re.sub(r"(?<=://)[^/@]*@", "", location)


def cached_path(url: str) -> Path:
    """Return where the cache keeps a URL's file, whether or not it has been fetched."""
    name = re.sub(r"[^\w.-]", "_", url.partition("?")[0].rpartition("/")[2])[-100:]
    return cache_directory("observations") / f"{hashlib.sha256(url.encode()).hexdigest()[:20]}-{name}"


def fetch(url: str, options: ReadOptions, retry: bool = True) -> Path | None:
    """Download a file into the cache, unless it is there. What no reader recognises counts as a failed attempt.

    Args:
        url: Of any scheme that fsspec knows.
        options: How it will be read, with the largest file to accept.
        retry: Whether to try again after a failure that may pass.

    Returns:
        The cached copy, or None if the server says that there is no such file.

    Raises:
        Forbidden: The server answered 403.
        InputError: The URL is wrong, other access is refused, or the file is too large.
        RunError: The last attempt failed too.
    """
    target, shown = cached_path(url), redact_url(url)
    pauses = list(PAUSES_SECONDS if retry else ())
    _discard_web_page(target)
    while not target.exists():
        try:
            _download(url, target, options)
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except Exception as error:  # each of fsspec's back ends has exceptions of its own
            status = getattr(error, "status", None)
            cause = f"HTTP {status}" if status else redact_url(str(error)) or type(error).__name__
            if status == 410:
                return None
            if status == 403:
                raise Forbidden(
                    f"{shown}: cannot fetch it (HTTP 403). Check the URL and your access. "
                    "Some archives answer so for a file that they no longer keep."
                ) from None
            refused = isinstance(status, int) and 400 <= status < 500 and status not in _TRANSIENT_STATUSES
            if refused or isinstance(error, PermissionError | ValueError | ImportError):
                raise InputError(f"{shown}: cannot fetch it ({cause}). Check the URL and your access.") from None
            if not pauses:
                raise RunError(
                    f"{shown}: the download failed ({cause}). Check the server and the network, then run again."
                ) from None
            time.sleep(pauses.pop(0))
    return target


def _discard_web_page(cached: Path) -> None:
    """A cache that an earlier version filled may hold a server's page of error."""
    with suppress(FileNotFoundError):
        with cached.open("rb") as stream:
            start = stream.read(1000)
        if is_web_page(start):
            cached.unlink()


def _download(url: str, target: Path, options: ReadOptions) -> None:
    from fsspec.callbacks import Callback
    from fsspec.core import url_to_fs

    max_megabytes = options.max_megabytes

    def limit(size: int | None, received: int, **_: Any) -> None:
        if max(size or 0, received) > max_megabytes * 1e6:
            raise InputError(f"{redact_url(url)}: it is over {max_megabytes:g} MB. Raise 'max_megabytes' to fetch it.")

    temporary, progress = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"), Callback(hooks={"limit": limit})
    try:
        filesystem, path = url_to_fs(url, **_options(url))
        filesystem.get_file(path, str(temporary), callback=progress)
        if (received := temporary.stat().st_size) < (progress.size or 0):
            raise OSError(f"it ended after {received:,} of {progress.size:,} bytes")
        if cause := explain_unrecognised(Source(redact_url(url), temporary.read_bytes(), options)):
            raise OSError(cause)
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _options(url: str) -> dict[str, Any]:
    if not url.startswith(("http://", "https://")):
        return {}
    from aiohttp import ClientTimeout

    timeout = ClientTimeout(total=None, sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS)
    return {"client_kwargs": {"timeout": timeout, "trust_env": True, "raise_for_status": _refuse_redirect}}


async def _refuse_redirect(response: Any) -> None:
    """A redirect that leads nowhere is how NOMADS throttles, and its body is not the file."""
    if 300 <= response.status < 400:
        response.release()
        raise OSError(f"HTTP {response.status} with nowhere to go, which some servers send when asked too often")
