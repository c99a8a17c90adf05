"""The addresses by which the compute nodes reach this machine and Prefect's server."""

import socket
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

import psutil
from distributed.utils import get_ip_interface

from cycleda.base.errors import InputError
from cycleda.flows.runtime.slurm.commands import call_slurm
from cycleda.settings.operations import Slurm


def find_reachable_host(settings: Slurm) -> str:
    """Return the address at which the compute nodes reach this machine, or raise InputError.

    It is that of `interface`, or else of the host name. Where that is loopback, as by Debian's /etc/hosts, and the
    nodes are other machines, it is the address from which this machine reaches them.
    """
    remedy = "Name the interface that reaches the nodes."
    try:
        host = get_ip_interface(name) if (name := settings.interface) else socket.gethostbyname(socket.gethostname())
        if not ip_address(host).is_loopback or not (node := _find_remote_node(settings)):
            return host
        if not settings.interface:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
                route.connect((node, 1))  # this sends nothing
                return route.getsockname()[0]
    except (ValueError, OSError) as error:
        raise InputError(f"executor.slurm.interface: {error}. {remedy}") from None
    raise InputError(f"executor.slurm.interface: {name} is loopback, which the node {node} cannot reach. {remedy}")


def require_reachable_server(settings: Slurm, url: str) -> None:
    """Raise InputError if the Prefect server at `url` is on loopback and some of the nodes are other machines."""
    address = urlsplit(url)
    name, port = address.hostname or "", address.port or (443 if address.scheme == "https" else 80)
    if not _is_loopback(name) or not (node := _find_remote_node(settings)):
        return
    host = find_reachable_host(settings)
    if name in (socket.gethostname(), socket.getfqdn()):  # the nodes know the name by another address
        with suppress(OSError), socket.create_connection((host, port), timeout=5):
            return
    raise InputError(
        f"Prefect's server, {url}, is on loopback, where the node {node} cannot reach it. Start it on {host} with a "
        f"password (HOST in prefect.env), and set PREFECT_API_URL=http://{host}:{port}/api. If it is that of "
        "`cycleda serve`, unset PREFECT_API_URL and serve again with executor.kind: slurm."
    )


def _find_remote_node(settings: Slurm) -> str | None:
    """The address or name of a node of the jobs' partitions that is not this machine."""
    asked = {name for jobs in (settings, settings.analysis) if jobs for name in (jobs.partition or "*").split(",")}
    own = {address.address for addresses in psutil.net_if_addrs().values() for address in addresses}
    for line in call_slurm("sinfo", "--all", "--noheader", "--Node", "--format=%P %o").stdout.splitlines():
        partition, _, node = line.strip().partition(" ")
        is_asked = partition.rstrip("*") in asked or (partition.endswith("*") and "*" in asked)  # * marks the default
        if is_asked and not _is_loopback(node) and _resolve(node) not in own:
            return node
    return None


def _is_loopback(name: str) -> bool:
    address = _resolve(name)
    return address is not None and (ip_address(address).is_loopback or ip_address(address).is_unspecified)


def _resolve(name: str) -> str | None:
    with suppress(OSError, UnicodeError):
        return str(min(socket.getaddrinfo(name, None))[4][0])  # IPv4 first
    return None
