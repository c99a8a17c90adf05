"""A Prefect server that ends when its standard input closes, so that it never outlives a killed run."""

import gc
import os
import socket
import sys
import threading

if __name__ == "__main__":
    servers: list["uvicorn.Server"] = []

    def end_with_parent() -> None:
        os.read(0, 1)
        for server in servers:
            server.should_exit = True
        threading.Event().wait(5 if servers else 0)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.disable()  # starting makes a million lasting objects and no garbage

    import uvicorn
    from prefect.server.api.server import create_app

    config = uvicorn.Config(create_app(final=True), log_level="warning", timeout_graceful_shutdown=1)
    gc.freeze()
    gc.enable()
    servers.append(uvicorn.Server(config))
    servers[0].run([socket.socket(fileno=int(sys.argv[1]))])
    os._exit(0)
