"""The settings of `cycleda verify`."""

from collections.abc import Sequence
from pathlib import Path

from cycleda.settings.loading import resolve_paths, validate_settings
from cycleda.settings.offline_analysis import OfflineAnalysisSettings, read_sections
from cycleda.verification.settings import VerificationSettings


class FileVerification(OfflineAnalysisSettings):
    """The parts of an experiment file for `cycleda verify`. Of `observations`, it uses `sources` and `window`."""

    verification: VerificationSettings = VerificationSettings()
    """The box, regions, thresholds and neighbourhoods."""


def load_verification(path: Path | None, overrides: Sequence[str]) -> FileVerification:
    """Load the settings of `cycleda verify` from a file, if any, and KEY=VALUE overrides.

    A whole experiment file will do.

    Raises:
        InputError: The file cannot be read, or a setting is invalid.
    """
    given = read_sections(path, ("observations", "verification"), overrides)
    return resolve_paths(path or Path.cwd() / "--set", validate_settings(FileVerification, given, str(path or "--set")))
