"""Settings of the product. None of them changes an analysis, so they may differ between the starts of a run."""

import re
from datetime import timedelta
from typing import Annotated

from pydantic import AfterValidator, Field, field_validator

from cycleda.base.section import Section, SettingError
from cycleda.base.times import Duration

MAX_LEVELS = 200
_RESERVED_ATTRIBUTES = re.compile("conventions|coordinates|valid_time|cycleda_.*", re.IGNORECASE)

Levels = Annotated[
    tuple[Annotated[float, Field(gt=0, le=1100)], ...],
    AfterValidator(lambda given: tuple(sorted(set(given), reverse=True))),
]


class ProductSettings(Section):
    """The analyses, and the long forecasts of `verification.forecasts`, as CF netCDF on pressure levels."""

    levels_hpa: Levels = Field(
        (925.0, 850.0, 700.0, 500.0, 300.0, 200.0, 100.0, 50.0), min_length=1, max_length=MAX_LEVELS
    )
    """The pressure levels."""
    spin_up: Duration = timedelta(0)
    """The cycles of this long a time from `start` are left out."""
    attributes: dict[str, Annotated[str, Field(min_length=1, max_length=10_000)]] = Field({}, max_length=100)
    """Name -> text of global attributes to add or replace, such as title, institution and license."""

    @field_validator("attributes")
    @classmethod
    def _check_attribute_names(cls, attributes: dict[str, str]) -> dict[str, str]:
        for name in attributes:
            if not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,99}", name):
                remedy = "Start with a letter, and use letters, digits and _."
                raise SettingError(name, f"CF does not allow this name. {remedy}")
            if _RESERVED_ATTRIBUTES.fullmatch(name):
                raise SettingError(name, "cycleda writes this attribute itself. Choose another name.")
        return attributes
