"""The errors that reach users as one message, without a traceback."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in the user's files or settings. The message names the file or key, the cause and the remedy."""


class InputWarning(UserWarning):
    """Part of the input was left out, and the rest was used."""


class RunError(RuntimeError):
    """The input was acceptable but the work failed."""


def warn(message: str) -> None:
    """Issue an `InputWarning`: part of the input was left out, and the rest was used."""
    warnings.warn(message, InputWarning, stacklevel=2)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or all of them if none is near."""
    choices = {choice.lower(): choice for choice in known}
    near = get_close_matches(word.lower(), choices, n=1)
    if near:
        return f"Did you mean '{choices[near[0]]}'?"
    return f"Choose from: {', '.join(choices.values())}." if choices else "Leave it out."
