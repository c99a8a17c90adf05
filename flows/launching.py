"""What every command does before it runs tasks: make its folder, check its executor, and place and name its flow."""

from pathlib import Path

from cycleda.base.errors import InputError
from cycleda.flows.server import LOOPBACK
from cycleda.settings.operations import ExecutorSettings


def ensure_directory(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose a directory that you can write to with --out.") from None
    return folder


def require_workers(settings: ExecutorSettings) -> None:
    """Refuse jobs that SLURM would not take."""
    if settings.kind == "slurm":
        from cycleda.flows.slurm import require_submittable

        require_submittable(settings.slurm)


def server_host(settings: ExecutorSettings) -> str:
    """Workers report to Prefect, so those on other nodes need more than loopback."""
    if settings.kind != "slurm":
        return LOOPBACK
    from cycleda.flows.slurm import reachable_host

    return reachable_host(settings.slurm)


def run_name(text: str) -> str:
    """Prefect refuses some signs in names."""
    return text.translate(str.maketrans("/%&<>", "-----"))
