"""Files named by URL. Each is fetched once, and enters the cache only when it is whole."""

import hashlib
import os
import re
import time
import uuid
from pathlib import Path
from typing import Any

from cycleda.base.errors import InputError, RunError
from cycleda.base.files import PARTIAL_SUFFIX, cache_directory

PAUSES_SECONDS = (1.0, 4.0, 15.0)  # before each further attempt
SILENCE_SECONDS = 60.0
_TRANSIENT_STATUSES = (408, 425, 429)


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


def fetch(url: str, max_megabytes: float, retry: bool = True) -> Path | None:
    """Download a file into the cache, unless it is there.

    Args:
        url: Of any scheme that fsspec knows.
        max_megabytes: The largest file to accept.
        retry: Whether to try again after a failure that may pass.

    Returns:
        The cached copy, or None if the server says that there is no such file.

    Raises:
        InputError: The URL is wrong, access is refused, or the file is too large.
        RunError: The last attempt failed too.
    """
    target, shown = cached_path(url), redact_url(url)
    pauses = list(PAUSES_SECONDS if retry else ())
    while not target.exists():
        try:
            _download(url, target, max_megabytes)
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except Exception as error:  # each of fsspec's back ends has exceptions of its own
            status = getattr(error, "status", None)
            cause = f"HTTP {status}" if status else redact_url(str(error)) or type(error).__name__
            if status == 410:
                return None
            refused = isinstance(status, int) and 400 <= status < 500 and status not in _TRANSIENT_STATUSES
            if refused or isinstance(error, PermissionError | ValueError | ImportError):
                raise InputError(f"{shown}: cannot fetch it ({cause}). Check the URL and your access.") from None
            if not pauses:
                raise RunError(
                    f"{shown}: the download failed ({cause}). Check the server and the network, then run again."
                ) from None
            time.sleep(pauses.pop(0))
    return target


def _download(url: str, target: Path, max_megabytes: float) -> None:
    from fsspec.callbacks import Callback
    from fsspec.core import url_to_fs

    def limit(size: int | None, received: int, **_: Any) -> None:
        if max(size or 0, received) > max_megabytes * 1e6:
            raise InputError(f"{redact_url(url)}: it is over {max_megabytes:g} MB. Raise 'max_megabytes' to fetch it.")

    temporary, progress = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"), Callback(hooks={"limit": limit})
    try:
        filesystem, path = url_to_fs(url, **_options(url))
        filesystem.get_file(path, str(temporary), callback=progress)
        if (received := temporary.stat().st_size) < (progress.size or 0):
            raise OSError(f"it ended after {received:,} of {progress.size:,} bytes")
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
    return {"client_kwargs": {"timeout": timeout, "trust_env": True}}
