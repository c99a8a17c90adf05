"""A Prefect server that ends when its standard input closes, so that it never outlives a killed run."""

import asyncio
import gc
import os
import socket
import sqlite3
import sys
import threading
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

import uvicorn

from cycleda.base.files import cache_directory, write_atomically


def main(listener: socket.socket) -> None:
    """Serve Prefect's API on a socket that the parent process holds, until standard input closes."""
    servers: list[uvicorn.Server] = []

    def end_with_parent() -> None:
        os.read(0, 1)
        for server in servers:
            server.should_exit = True
        threading.Event().wait(5 if servers else 0)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.disable()  # starting makes a million lasting objects and no garbage
    from prefect.server.api.server import create_app

    empty = cache_directory("prefect").absolute() / f"empty-{version('prefect')}.db"
    os.chdir(os.environ["PREFECT_HOME"])  # the database's URL is relative, as not every path can stand in one
    _create_database(Path("prefect.db").absolute(), empty)
    config = uvicorn.Config(create_app(final=True), log_level="warning", timeout_graceful_shutdown=1)
    gc.freeze()
    gc.enable()
    servers.append(uvicorn.Server(config))
    servers[0].run([listener])
    os._exit(0)


def _create_database(path: Path, empty: Path) -> None:
    """Prefect builds a database by replaying all its migrations, which is half of its start. So keep an empty one."""
    from prefect.server.database import provide_database_interface

    if path.exists():
        return
    if empty.exists():
        write_atomically(path, empty.read_bytes())
        return

    async def create() -> None:
        interface = provide_database_interface()
        await interface.create_db()
        await (await interface.engine()).dispose()

    asyncio.run(create())
    with closing(sqlite3.connect("file:prefect.db?vfs=unix-excl", uri=True)) as database:
        write_atomically(empty, database.serialize())


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])))
