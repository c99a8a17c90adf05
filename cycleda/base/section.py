"""The base of every group of settings."""

from typing import Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from cycleda.base.errors import did_you_mean

ANY_CASE = BeforeValidator(lambda given: given.lower() if isinstance(given, str) else given)


class SettingError(ValueError):
    """A validation error that belongs to one key below the section that raised it."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class UnknownSetting(SettingError):
    """The section has no such key."""


class Section(BaseModel):
    """Frozen settings that answer an unknown key with the nearest known one."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            for key in given:
                if key not in cls.model_fields:
                    raise UnknownSetting(str(key), f"unknown key. {did_you_mean(str(key), cls.model_fields)}")
        return given
