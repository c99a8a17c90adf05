"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

RUNS = Path("runs")

Run = Annotated[Path, typer.Argument(metavar="RUN", help="A run directory.")]
Csv = Annotated[bool, typer.Option("--csv", help="Every score, as CSV.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a setting; repeatable.")]


def run_directory(out: Path | None, file: Path) -> Path:
    """Return the absolute path of --out, which by default is runs/ and the file's name."""
    return (out or RUNS / file.stem).resolve()


class Commands(TyperGroup):
    """Tells whoever gives a setting as an option, or without --set, how settings are given."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            usage: Any = error  # its class is private to typer
            command = getattr(getattr(usage, "ctx", None), "command", None)
            takes_settings = command and any("--set" in option.opts for option in command.params)
            stray = takes_settings and usage.message.startswith(("No such option", "Got unexpected extra"))
            if stray and not getattr(usage, "possibilities", None):
                usage.message += ". Give each setting as --set KEY=VALUE, with no space around the ="
            raise
