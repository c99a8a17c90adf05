"""The three hosts of deploy/slurm-cluster.sh, and a schedule that runs on them under `serve` or under a worker."""

import ctypes
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cycleda.flows.runtime.slurm.commands import job_name
from cycleda.store.lock import lock_holder
from tests.support.runs import COMMAND, background_process, environment, wait_until
from tests.support.services import DEPLOY, Server, Webhook

SWITCH, LOGIN, PORT = "10.77.0.1", "10.77.0.10", 4200  # private to each cluster's namespaces
PASSWORD = "test:test"


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.script = ["env", f"SLURM_CLUSTER_DIR={folder}", f"SLURM_CLUSTER_NAME={folder.name}"]
        self.script += ["bash", str(DEPLOY / "slurm-cluster.sh")]
        self.login = [*self.script, "on", "login"]

    def control(self, *arguments):
        """Jobs inherit what they need from sbatch, and not from the daemons."""
        subprocess.run([*self.script, *arguments], check=True)

    def run(self, *command, check=True, **variables):
        """Run a command on the login host."""
        done = subprocess.run(
            [*self.login, *map(str, command)], env=environment(**variables), capture_output=True, text=True, timeout=400
        )
        assert not (check and done.returncode), done.stderr
        return done

    def jobs(self, run, states="PENDING,RUNNING"):
        """The node of each of a run's jobs, by its id."""
        lines = self.run("squeue", "--noheader", "--format=%i %N", f"--states={states}", f"--name={job_name(run)}")
        return dict(line.partition(" ")[::2] for line in lines.stdout.splitlines())


@contextmanager
def slurm_cluster():
    """Start the hosts. During the block this thread, and what it starts, is on their network and on no other."""
    with tempfile.TemporaryDirectory(prefix="cluster-", dir="/tmp") as folder:
        cluster = Cluster(Path(folder))
        try:
            cluster.control("start")
            with _enter_network(Path(f"/run/netns/{cluster.folder.name}-switch")):
                yield cluster
        finally:
            cluster.control("stop")


@contextmanager
def _enter_network(namespace):
    def enter(file):
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), 0):
            raise OSError(ctypes.get_errno(), "setns failed")

    with Path("/proc/thread-self/ns/net").open() as own, namespace.open() as other:
        enter(other)
        try:
            yield
        finally:
            enter(own)


class Schedule(ExitStack):
    """A toy experiment that is served, or deployed with a server and a worker, on a cluster's login host.

    Args:
        cluster: The hosts.
        toy: The experiment. Its executor and `notify` are set here.
        mode: serve or deploy.
        server_variables: Further settings of the team's server.
    """

    def __init__(self, cluster, toy, mode, **server_variables):
        super().__init__()
        self.cluster, self.toy, self.mode, self.folder = cluster, toy, mode, toy.file.parent
        self.services, self.server = {}, Server(f"http://{LOGIN}:{PORT}/api", PASSWORD)
        self.arguments = toy.arguments(
            "executor.kind=slurm", "executor.slurm.max_jobs=1", "notify=[custom-webhook/hook]", command=mode
        )
        self._client = {"PREFECT_HOME": str(self.folder / "client"), "PREFECT_API_URL": self.server.url}
        self._client |= {"PREFECT_API_AUTH_STRING": PASSWORD}
        self._server = {"PREFECT_HOME": str(self.folder / "server"), "PREFECT_SERVER_API_AUTH_STRING": PASSWORD}
        self._server |= {"HOST": LOGIN, "PORT": str(PORT), **server_variables}

    def begin(self):
        """Start everything. The block is made once there is a server, which for `serve` is after it has started."""
        self.hook = self.enter_context(Webhook(SWITCH))
        if self.mode == "serve":
            self.start_services()
            self.hook.register(self.server, "hook")
        else:
            self._start_server()
            self.hook.register(self.server, "hook")
            self.cluster.run(*COMMAND, *self.arguments, **self._client)
            self.start_services()

    def start_services(self):
        """Start those that are dead, as systemd would."""
        if self.mode == "deploy":
            self._start_server()
            self._start("worker", [sys.executable, "-m", "prefect", "worker", "start", "--pool=cycleda"], self._client)
            return
        starts = self.read_log("serve").count("Prefect's UI")
        if self._start("serve", [*COMMAND, *self.arguments], {"PREFECT_HOME": self._client["PREFECT_HOME"]}):
            wait_until(lambda: self.read_log("serve").count("Prefect's UI") > starts or self._fail("serve"), 300, 0.5)
            self.server = Server(self.server.url, (self.toy.run / ".prefect/password").read_text())

    def read_log(self, service):
        return path.read_text() if (path := self.folder / f"{service}.log").exists() else ""

    def writer(self):
        """The id of the process that is writing the run, if one is."""
        return int(holder.split()[1]) if (holder := lock_holder(self.toy.run)) else None

    def flow_runs(self, *states):
        return self.server.post("flow_runs/filter", flow_runs={"state": {"type": {"any_": states}}})

    def _start_server(self):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        if self._start("server", ["bash", str(DEPLOY / "prefect-server.sh")], self._server | {"PATH": path}):
            wait_until(lambda: self.server.answers() or self._fail("server"), 300, every=1)

    def _start(self, name, command, variables):
        if name in self.services and self.services[name].poll() is None:
            return False
        log = self.folder / f"{name}.log"
        self.services[name] = self.enter_context(background_process(command, log, self.cluster.login, **variables))
        return True

    def _fail(self, name):
        assert self.services[name].poll() is None, self.read_log(name)[-3000:]
