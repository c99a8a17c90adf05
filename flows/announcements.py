"""What a cycle tells Prefect: its results as artifacts, and its failure as a notification."""

import logging
import math
from typing import Any

from prefect.artifacts import create_table_artifact
from prefect.blocks.core import Block

from cycleda.store import sealed
from cycleda.store.records import Record
from cycleda.store.run import Cycle
from cycleda.tasks.base import note


def publish_results(cycle: Cycle, record: Record) -> None:
    scores = sealed.read(cycle.files.scores).variables
    shown = ("against", "variable", "source", "count", "rmse", "bias", "spread")
    rows: list[dict[str, Any]] = [
        {name: _shown(scores[name].values[row]) for name in shown}
        for row, level in enumerate(scores["level_hpa"].values)
        if math.isnan(level)
    ]
    fates = [{"fate": flag, "values": count} for flag, count in record.flags.items()]
    create_table_artifact(fates, key="quality-control", description=f"Observations of cycle {cycle}")
    create_table_artifact(rows, key="scores", description=f"Scores of cycle {cycle}, over all levels, in SI units")


def notify_failure(cycle: Cycle, message: str) -> None:
    for slug in cycle.experiment.notify:
        try:
            block: Any = Block.load(slug)
            block.notify(message, subject=f"{cycle.experiment.name}: cycle {cycle} failed")
        except Exception as error:  # the cycle's own failure is the one to raise
            note(cycle, f"The notification block {slug} failed: {error}", logging.ERROR)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return str(value)
