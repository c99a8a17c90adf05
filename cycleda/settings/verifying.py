"""The settings of `cycleda verify`."""

from collections.abc import Sequence
from pathlib import Path

from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import override, read_settings, validated, with_paths_from
from cycleda.settings.one_analysis import OneAnalysis
from cycleda.verification.settings import VerificationSettings


class FileVerification(OneAnalysis):
    """Of `observations`, it uses `sources` and `window`."""

    verification: VerificationSettings = VerificationSettings()
    """The box, regions, thresholds and neighbourhoods."""


def load_verification(path: Path | None, overrides: Sequence[str]) -> FileVerification:
    """A whole experiment file will do."""
    unused = Experiment.model_fields.keys() - {"observations", "verification"}
    given = {key: value for key, value in (read_settings(path) if path else {}).items() if key not in unused}
    for assignment in overrides:
        override(given, assignment)
    return with_paths_from(path or Path.cwd() / "--set", validated(FileVerification, given, str(path or "--set")))
