"""`cycleda hold`, `release`, `skip` and `logs`."""

import getpass
import socket
from pathlib import Path
from typing import Annotated

import typer

from cycleda.base.errors import InputError
from cycleda.cli.options import Run

Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")]


def hold(
    run: Run,
    cycle: Annotated[str, typer.Option(metavar="TIME", help="The first to hold. By default, the next.")] = "",
    reason: Reason = "",
) -> None:
    """Start no further cycle until the run is released."""
    from cycleda.settings.loading import validate_settings
    from cycleda.store.steering import Hold

    print(validate_settings(Hold, {"cycle": cycle, "reason": reason}, "hold").apply(_require_cycles(run), _operator()))


def release(run: Run) -> None:
    """Let a held run go on."""
    from cycleda.store import steering
    from cycleda.store.controls import controls_folder
    from cycleda.store.lock import lock_holder

    going = lock_holder(controls_folder(_require_cycles(run))) or lock_holder(run)
    print(steering.release(run), "It goes on now." if going else _GO_ON)


def skip(
    run: Run,
    cycle: Annotated[str, typer.Option(metavar="TIME", help="The cycle, such as 1991081912.")],
    reason: Reason = "",
    redo: Annotated[bool, typer.Option("--redo", help="Discard an analysis that has begun or is done.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Take a skip back.")] = False,
) -> None:
    """Let one cycle go without its analysis, so that it does not block the rest."""
    from cycleda.settings.loading import validate_settings
    from cycleda.store.lock import lock_holder
    from cycleda.store.steering import Skip

    request = validate_settings(Skip, {"cycle": cycle, "reason": reason, "redo": redo, "undo": undo}, "skip")
    said = request.apply(_require_cycles(run), _operator())
    print(said if lock_holder(run) and not (redo or undo) else f"{said} {_GO_ON}")


def logs(
    run: Run,
    cycle: Annotated[str, typer.Option(metavar="TIME", help="By default the first failed, or else the newest.")] = "",
    member: Annotated[int | None, typer.Option(metavar="N", help="Only this member, with its model's output.")] = None,
) -> None:
    """Show what happened in a cycle, or to one of its members."""
    from cycleda.cli.logs import show_logs

    show_logs(_require_cycles(run), cycle, member)


_GO_ON = "Run the experiment again, or wait for its next scheduled run."


def _require_cycles(run: Path) -> Path:
    from cycleda.cli.directories import holds_maps, require_run

    if holds_maps(require_run(run)):
        raise InputError(f"{run}: it holds daily maps, and this command is for cycles. One bad day blocks no other.")
    return run


def _operator() -> str:
    try:
        return f"{getpass.getuser()}@{socket.gethostname()}"
    except (KeyError, OSError):  # a container's user may have no name
        return socket.gethostname()
