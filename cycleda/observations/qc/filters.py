"""Quality control from outside packages. An experiment turns a filter on by naming it in `observations.filters`."""

from abc import abstractmethod
from datetime import datetime
from typing import Annotated

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import AfterValidator, BeforeValidator, SerializeAsAny

from cycleda.base.errors import RunError
from cycleda.base.registry import Registry, validate_by_kind
from cycleda.base.section import Section, SettingError
from cycleda.observations.qc.flags import flag_reasons
from cycleda.observations.rows import Mask


class QualityFilter(Section):
    """A filter's fields are its settings. The values that it rejects get its `kind` as their flag."""

    kind: str
    """Which filter to apply. Its own settings stand beside this."""

    @abstractmethod
    def rejects(self, table: pd.DataFrame, time: datetime) -> ArrayLike:
        """True for each row that must not be used. The rows are those of the cycle at `time` that are still good."""


QUALITY_FILTERS: Registry[type[QualityFilter]] = Registry("cycleda.filters", "filter", {})


def apply_filter(chosen: QualityFilter, table: pd.DataFrame, time: datetime, good: Mask) -> Mask:
    """Show a filter the `good` rows of the cycle at `time`, and tell which rows of the whole table it rejects.

    Raises:
        RunError: It does not answer True or False for each row.
    """
    shown = table[good].reset_index(drop=True)
    answer = chosen.rejects(shown, time)
    if isinstance(answer, pd.Series) and answer.index.is_unique:
        answer = answer.reindex(shown.index)  # the filter may have sorted its rows
    answer = np.asarray(answer)
    if answer.dtype != bool or answer.shape != (len(shown),):
        raise RunError(
            f"the filter '{chosen.kind}' must answer True or False for each of {len(shown)} rows, "
            f"but gave {answer.dtype} of shape {answer.shape}. Mend it, or take it out of observations.filters"
        )
    rejected = np.full(len(table), False)
    rejected[good] = answer
    return rejected


def _require_unique_flags(filters: tuple[QualityFilter, ...]) -> tuple[QualityFilter, ...]:
    kinds = [chosen.kind for chosen in filters]
    for index, kind in enumerate(kinds):
        if kind in (*flag_reasons(), "ok", "withheld", "assimilated"):
            raise SettingError(f"{index}.kind", f"'{kind}' is a flag of cycleda's own. Register it under another name.")
        if kind in kinds[:index]:
            raise SettingError(f"{index}.kind", f"'{kind}' is listed twice. Keep one.")
    return filters


_Filter = Annotated[
    QualityFilter, BeforeValidator(lambda given: validate_by_kind(QUALITY_FILTERS, QualityFilter, given))
]
QualityFilters = Annotated[tuple[SerializeAsAny[_Filter], ...], AfterValidator(_require_unique_flags)]
