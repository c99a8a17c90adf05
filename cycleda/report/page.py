"""Gathering a run's results into the report's page."""

import base64
import io
import re
from collections import Counter
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from cycleda.base.files import write_atomically
from cycleda.base.times import format_time, parse_time
from cycleda.observations.downloads import shown
from cycleda.report.figures import error_curves, increment_map
from cycleda.store import sealed
from cycleda.store.layout import EXPERIMENT, cycle_folder
from cycleda.store.results import read_scores
from cycleda.store.status import run_status
from cycleda.verification.summary import headline, later_half

REFERENCES = {"truth": "the truth", "withheld": "withheld observations", "assimilated": "assimilated observations"}


def write_report(run: Path) -> Path:
    status, scores = run_status(run), read_scores(run)
    done = [cycle for cycle in status["cycles"] if cycle["state"] == "done"]
    late = later_half(scores)
    figures = [
        (f"Error against {words}", error_curves(rows))
        for against, words in REFERENCES.items()
        if len(rows := scores[scores["against"] == against])
    ]
    if done:
        latest = next((cycle for cycle in reversed(done) if cycle["flags"].get("assimilated")), done[-1])
        files = cycle_folder(run, parse_time(latest["cycle"]))
        before, after = (sealed.read(files.mean(stage)) for stage in ("background", "analysis"))
        figures.append(
            (f"The analysis of {latest['cycle']}", increment_map(before, after, sealed.read_table(files.feedback)))
        )

    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    page = environment.get_template("page.html.j2").render(
        status=status,
        troubled=[cycle for cycle in status["cycles"] if cycle["error"] or cycle["failed_members"]],
        period=[format_time(late["cycle"].iloc[end]) for end in (0, -1)] if len(late) else None,
        headline=headline(late) if len(late) else None,
        fates=sum((Counter(cycle["flags"]) for cycle in done), Counter()).most_common(),
        figures=[(title, _embedded(figure)) for title, figure in figures],
        settings=_without_secrets((run / EXPERIMENT).read_text(encoding="utf-8")),
    )
    write_atomically(path := run / "report" / "index.html", page.encode())
    return path


def _without_secrets(settings: str) -> str:
    """Reports are passed around, and a URL can hold a password or a token."""
    return re.sub(r"\w+://\S+", lambda url: shown(url[0]).partition("?")[0], settings)


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
