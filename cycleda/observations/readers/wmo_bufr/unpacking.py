"""Sends a file's messages to the ecCodes worker, and collects their reports by layout."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from cycleda.base.isolation import run_isolated
from cycleda.observations.readers import bufr_framing
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.bufr_framing import TABLE_CATEGORY, Malformed, Message
from cycleda.observations.readers.wmo_bufr.descriptors import TEXTS, WANTED
from cycleda.observations.readers.wmo_bufr.reports import Reports

MAX_MESSAGE_VALUES = 20_000_000
MAX_CRASHES = 20
_WORKER = Path(__file__).with_name("worker.py")
_MEASURED_CLASSES = {*range(10, 25), 40}  # of table B; the rest say who, where, when and how
_IS_TEXT = np.isin(np.arange(1_000_000), list(TEXTS))


def unpack_reports(source: Source) -> list[Reports]:
    """Unpack a file's messages in a child process, and group their reports by category and layout.

    Messages that cannot be unpacked are noted as damage, and elements that are not read in the source's accounts.

    Raises:
        InputError: The values need more than `max_megabytes`.
    """
    runs = defaultdict(list)
    texts: list[str] = []
    filled: set[int] = set()
    reports = kept = 0
    sound = list(_scan_sound_messages(source))
    for (message, category), reply in zip(sound, _unpack_in_worker([message for message, _ in sound]), strict=True):
        if isinstance(reply, str):
            cause = f"ecCodes cannot unpack the message ({reply})"
            source.damaged(message.place, cause, bufr_framing.count_reports(message))
            continue
        for codes, values in reply[0]:
            # In place of a text ecCodes gives 1000 times its number within the message, plus its length.
            is_text = _IS_TEXT[codes]
            number = values[:, is_text] // 1000
            values[:, is_text] = np.where((number >= 1) & (number <= len(reply[1])), number - 1 + len(texts), np.nan)
            runs[category, codes.tobytes()].append((reports + np.arange(len(values)), values))
            reports += len(values)
            kept += values.nbytes + 8 * len(values)
        texts += reply[1]
        filled.update(reply[2])
        if kept > 1e6 * source.options.max_megabytes:
            raise source.error("its values need more than 'max_megabytes'. Raise that, or split the file.")
    measured = {code: f"{code:06d}" for code in sorted(filled) if code // 1000 in _MEASURED_CLASSES}
    used = (name for code, name in measured.items() if code in WANTED)
    source.accounts.count_names("measured elements", measured.values(), used, "that cycleda does not read")
    return [
        Reports(category, np.frombuffer(codes, np.int32), *map(np.concatenate, zip(*parts, strict=True)), texts=texts)
        for (category, codes), parts in runs.items()
    ]


def _scan_sound_messages(source: Source) -> Iterator[tuple[Message, int]]:
    for message in bufr_framing.scan_messages(source):
        try:
            if not message.whole:
                raise Malformed("the message is cut off")
            parts = bufr_framing.split_sections(message)
        except Malformed as problem:
            source.damaged(message.place, str(problem), bufr_framing.count_reports(message))
            continue
        if parts.reports and parts.category != TABLE_CATEGORY:
            yield message, parts.category


def _unpack_in_worker(sound: list[Message]) -> Iterator[Any]:
    """One reply for each message. After a crash a new worker takes over from the next message."""
    done = crashes = 0
    while done < len(sound) and crashes < MAX_CRASHES:
        contents = [message.content for message in sound[done:]]
        request = {"messages": contents, "descriptors": sorted(WANTED), "max_values": MAX_MESSAGE_VALUES}
        with closing(run_isolated(_WORKER, request)) as stream:
            for reply in stream:
                done += 1
                yield reply
        if done < len(sound):
            done += 1
            crashes += 1
            yield "it crashed, or ran out of time or memory"
    yield from [f"given up after the limit of {MAX_CRASHES} crashes"] * (len(sound) - done)
