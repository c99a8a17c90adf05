"""The rain in the providers' tables that `cycleda obs` reads, as gauge reports."""

import numpy as np
import pandas as pd

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.providers.base import Provider, RainOnly
from cycleda.precipitation.gauges.reports import empty_reports, make_reports
from cycleda.precipitation.gauges.stations import POSITION
from cycleda.precipitation.settings import GaugeSource

_HOUR = pd.Timedelta(hours=1)


def read_provider(source: Source, provider: Provider, settings: GaugeSource) -> pd.DataFrame:
    """Read a provider's amounts in mm. Each bears the date on which most of a day that ends with it would lie."""
    rain = provider.read(source, RainOnly(settings.units))
    if rain.empty:
        return empty_reports()
    ends = rain["time"].dt.tz_convert(None)
    dates = (ends - 12 * _HOUR).dt.floor("D")
    known = {name: rain[name].to_numpy() for name in POSITION}
    known["hours"] = np.nan if provider.is_daily else ((ends - dates) / _HOUR).to_numpy()
    known["period"] = rain["period_hours"].to_numpy() if "period_hours" in rain else np.nan
    return make_reports(rain["station"].array, dates, rain["value"], rain["flag"].array, **known)
