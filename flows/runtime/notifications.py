"""Delivering messages to Prefect's notification blocks, and what the server itself tells them."""

import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect.blocks.abstract import NotificationBlock
from prefect.blocks.core import Block
from prefect.client.orchestration import get_client
from prefect.events.actions import SendNotification
from prefect.events.schemas.automations import AutomationCore, EventTrigger
from prefect.exceptions import ObjectNotFound

from cycleda.base.errors import warn
from cycleda.store.alarms import edit_alarms, read_alarms

_MAX_OUTAGE = timedelta(days=366)  # Prefect wants a limit to the time between an event and the one that follows it

_loaded: dict[str, NotificationBlock] = {}  # by which a process can still tell when the server has gone


def deliver_messages(run: Path) -> None:
    """Send what is in a run's outbox. A block that fails is warned of, and keeps its messages for the next attempt."""
    if not read_alarms(run).outbox:
        return
    with edit_alarms(run) as book:
        failed = set()
        for message in list(book.outbox):
            slug, subject, body = message
            if slug in failed:
                continue
            try:
                block: Any = load_block(slug)
                with block.raise_on_failure():
                    block.notify(body, subject=subject)
            except Exception as error:  # its text may hold the block's secret address
                failed.add(slug)
                warn(f"notify: {slug} could not be told ({type(error).__name__}). Its messages are kept until it can.")
            else:
                book.outbox.remove(message)
                book.save()


def load_block(slug: str) -> NotificationBlock:
    """Return the notification block TYPE/NAME from the server, or as last loaded if the server does not answer.

    Raises:
        LookupError: The server has no such block, or it does not notify. The message says which.
        httpx.HTTPError: The server failed.
    """
    try:
        block = Block.load(slug)
    except httpx.HTTPError:
        if slug not in _loaded:
            raise
        return _loaded[slug]
    except (ValueError, KeyError) as error:
        absent = isinstance(error.__cause__, ObjectNotFound)
        cause = "Prefect's server has no such block" if absent else f"it cannot be loaded here ({type(error).__name__})"
        raise LookupError(cause) from None
    if not isinstance(block, NotificationBlock):
        raise LookupError("it is not a notification block")
    _loaded[slug] = block
    return block


def check_blocks(slugs: Sequence[str]) -> dict[str, str]:
    """Return a message, with the remedy, for each of these blocks that cannot be used."""
    faults = {}
    for slug in slugs:
        try:
            load_block(slug)
        except LookupError as error:
            faults[slug] = f"notify: {slug}: {error}. Correct the name, or make the block under Blocks in Prefect's UI."
    return faults


def save_blocks(home: Path, slugs: Sequence[str]) -> None:
    """Keep a private copy of these blocks beside our own server's database, which may be deleted or set aside."""
    with get_client(sync_client=True) as client:
        for slug in slugs:
            with suppress(ObjectNotFound):
                content, copy = json.dumps(_read_document(client, slug).data), _copy_of(home, slug)
                if not copy.exists() or copy.read_text() != content:
                    copy.touch(mode=0o600)
                    copy.write_text(content)


def restore_blocks(home: Path, slugs: Sequence[str]) -> None:
    """Put back on our own server those of these blocks that it has lost, from what `save_blocks` kept."""
    for slug in check_blocks(slugs):
        kind, _, name = slug.partition("/")
        with suppress(OSError, ValueError, KeyError):
            Block.get_block_class_from_key(kind)(**json.loads(_copy_of(home, slug).read_text())).save(name)


def set_automations(deployment: UUID, name: str, slugs: Sequence[str]) -> None:
    """Have the server tell what no process of ours can: that nothing takes a deployment's runs, or none can start.

    Args:
        deployment: The scheduled deployment. Its earlier automations are replaced.
        name: The run's name, for the messages.
        slugs: The blocks to tell, which must exist.
    """
    resource = {"prefect.resource.id": f"prefect.deployment.{deployment}"}
    gone, back = {"prefect.deployment.not-ready"}, {"prefect.deployment.ready"}
    unstarted = {"prefect.resource.id": "prefect.flow-run.*", "prefect.run-count": "0"}
    rules: list[tuple[str, str, dict[str, Any]]] = [
        (
            "no worker",
            "Nothing takes the scheduled runs. Start the worker, or `cycleda serve`, again.",
            {"match": resource, "expect": gone},
        ),
        (
            "a worker is back",
            "This is over: no worker.",
            {"match": resource, "after": gone, "expect": back, "within": _MAX_OUTAGE},
        ),
        (
            "a scheduled run could not start",
            "{{ flow_run.state.message }} See the worker's log.",
            {"match": unstarted, "match_related": resource, "expect": {"prefect.flow-run.Crashed"}},
        ),
    ]
    with get_client(sync_client=True) as client:
        blocks = [_read_document(client, slug).id for slug in slugs]
        for subject, body, trigger in rules:
            title = f"cycleda: {subject} ({deployment})"
            for old in client.read_automations_by_name(title):
                client.delete_automation(old.id)
            literal = f"{name}: {subject}".replace("{", "{{ '{' }}")  # the subject is a Jinja template
            actions: Any = [SendNotification(block_document_id=one, subject=literal, body=body) for one in blocks]
            if actions:
                client.create_automation(AutomationCore(name=title, trigger=EventTrigger(**trigger), actions=actions))


def _read_document(client: Any, slug: str) -> Any:
    kind, _, name = slug.partition("/")
    return client.read_block_document_by_name(name, kind)


def _copy_of(home: Path, slug: str) -> Path:
    return home / f"block-{slug.replace('/', '.')}.json"
