"""Settings of the verification."""

from cycleda.base.section import Section


class VerificationSettings(Section):
    """Long forecasts and their scores."""
