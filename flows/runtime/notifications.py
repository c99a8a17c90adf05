"""Telling an experiment's notification blocks what went wrong."""

import logging
from typing import Any

from prefect.blocks.core import Block
from prefect.context import FlowRunContext

from cycleda.stages.log import log_cycle
from cycleda.store.run import Cycle


def notify_failure(cycle: Cycle, message: str) -> None:
    """Send a failed cycle's message to the experiment's notification blocks, if it runs under Prefect."""
    for slug in cycle.experiment.notify if FlowRunContext.get() else ():
        try:
            block: Any = Block.load(slug)
            block.notify(message, subject=f"{cycle.experiment.name}: cycle {cycle} failed")
        except Exception as error:  # the cycle's own failure is the one to raise
            log_cycle(cycle, f"The notification block {slug} failed: {error}", logging.ERROR)
