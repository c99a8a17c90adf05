"""A real Prefect server, a real SLURM and a real browser, all on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx

from tests.support.runs import background_process, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Server:
    def __init__(self, url, password=None):
        self.url, self.auth = url, password and tuple(password.strip().split(":"))

    def request(self, method, path, body=None):
        for _ in range(10):
            answer = httpx.request(method, f"{self.url}/{path}", json=body, auth=self.auth, timeout=60, trust_env=False)
            if answer.status_code != 503:  # SQLite was busy, and Prefect's own clients ask again too
                break
            time.sleep(0.5)
        return answer.json() if answer.raise_for_status().content else None

    def post(self, path, /, **body):
        return self.request("POST", path, body)

    def get(self, path):
        return self.request("GET", path)

    def answers(self):
        try:
            return self.get("health")
        except httpx.HTTPError:
            return False

    def flow_runs(self, flow, **filters):
        return self.post("flow_runs/filter", flows={"name": {"any_": [flow]}}, flow_runs=filters, sort="START_TIME_ASC")

    def of_flow_run(self, what, flow_run):
        return self.post(f"{what}/filter", flow_runs={"id": {"any_": [flow_run["id"]]}})


class Webhook(ThreadingHTTPServer):
    """Listens while entered, and keeps the subject and body of each notification in `messages`."""

    def __init__(self, host="127.0.0.1"):
        super().__init__((host, 0), _WebhookHandler)
        self.messages, self.status = [], 204

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def register(self, server, name=None):
        """Make a notification block on a server that leads here, and return its TYPE/NAME."""
        name, kind = name or f"hook-{self.server_port}", server.get("block_types/slug/custom-webhook")
        (schema, *_) = server.post("block_schemas/filter", block_schemas={"block_type_id": {"any_": [kind["id"]]}})
        url = f"http://{self.server_address[0]}:{self.server_port}/"
        data = {"name": name, "url": url, "json_data": {"subject": "{{subject}}", "body": "{{body}}"}}
        server.post("block_documents/", name=name, data=data, block_schema_id=schema["id"], block_type_id=kind["id"])
        return f"custom-webhook/{name}"

    def subjects(self, part=""):
        """The subjects so far that contain `part`, without the run's name."""
        return [subject for one in self.messages if part in (subject := one["subject"].partition(": ")[2])]


class _WebhookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.status < 300:
            self.server.messages.append(message)
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def prefect_server(home, **variables):
    """Started the way a team would: by deploy/prefect-server.sh."""
    port = free_port()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", str(DEPLOY / "prefect-server.sh")]
    with background_process(
        [], home / "server.log", script, PREFECT_HOME=str(home), PORT=str(port), PATH=path, **variables
    ):
        server = Server(f"http://127.0.0.1:{port}/api")
        wait_until(server.answers)
        yield server


@contextmanager
def slurm_sandbox():
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder:
        settings = os.environ | {"SLURM_SANDBOX_DIR": folder, "SLURM_SANDBOX_PORT": str(20000 + os.getpid() % 5000 * 2)}
        script = ["bash", str(DEPLOY / "slurm-sandbox.sh")]
        before = os.environ.get("SLURM_CONF")
        try:
            subprocess.run([*script, "start"], env=settings, check=True)
            os.environ["SLURM_CONF"] = f"{folder}/slurm.conf"
            yield Path(folder)
        finally:
            subprocess.run([*script, "stop"], env=settings, check=False)
            os.environ.pop("SLURM_CONF", None)
            os.environ.update({"SLURM_CONF": before} if before else {})


def slurm_jobs(name=None, states="PENDING,RUNNING"):
    command = ["squeue", "--noheader", "--format=%i", f"--states={states}", *([f"--name={name}"] if name else [])]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


@contextmanager
def browser_page():
    from playwright.sync_api import sync_playwright

    offline = ["--disable-quic", "--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        try:
            page = browser.new_page(viewport={"width": 1400, "height": 1100})
            page.set_default_timeout(60_000)
            yield page
        finally:
            browser.close()
