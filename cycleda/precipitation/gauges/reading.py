"""Reading a source's files into totals that have a position and an end."""

from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.base.errors import InputError, warn
from cycleda.base.times import TIME_FIELD, fill_template
from cycleda.gridded.rain_records import is_netcdf
from cycleda.observations.readers import met_point
from cycleda.observations.readers import tables as csv_tables
from cycleda.observations.readers.accounts import Accounts
from cycleda.observations.readers.archives import load_source, unpack
from cycleda.observations.readers.base import Source, pluralise
from cycleda.observations.readers.tables.providers import find_provider
from cycleda.precipitation.gauges import ghcn, grids
from cycleda.precipitation.gauges.periods import sum_to_days
from cycleda.precipitation.gauges.providers import read_provider
from cycleda.precipitation.gauges.reports import empty_reports, format_stations, make_reports
from cycleda.precipitation.gauges.stations import POSITION, Stations, read_stations
from cycleda.precipitation.gauges.tables import read_table
from cycleda.precipitation.paths import find_files, require_files
from cycleda.precipitation.settings import GaugeSource

HOUR = timedelta(hours=1)
_MARGIN_DAYS = 3  # a total may end up to 48 h from the map's day of the same date
_DECIMALS = 4  # of a position: 11 m, so that its spelling makes no difference


class GaugeFiles:
    """Reads one source of gauges. It keeps the files of the latest request, which the next often shares.

    Args:
        settings: The source.
        day_ends: When a map's day ends after 00 UTC, which is assumed for totals that state no hour.
        key: The source's key in the settings, for messages.

    Attributes:
        totals_read: The number of totals in each file that has been read.
        unplaced: The number of totals on the dates asked for that were left out for lack of a position.
    """

    def __init__(self, settings: GaugeSource, day_ends: timedelta, key: str) -> None:
        self.settings, self._day_ends, self._key = settings, day_ends, key
        self._cache: dict[Path, pd.DataFrame] = {}
        self.totals_read: dict[Path, int] = {}
        self.unplaced = 0
        listed = settings.stations and require_files([settings.stations], f"{key}.stations")
        self._stations = read_stations(listed[0], settings) if listed else None

    def around(self, first: date, last: date) -> pd.DataFrame:
        """Read every total that could overlap the days from `first` to `last`. A dated file may be absent.

        Returns:
            Rows of station, latitude, longitude, end in UTC, value in mm and flag.

        Raises:
            InputError: A file is unusable, or no station has a position. With `strict`, one without is enough.
        """
        start, stop = (datetime.combine(day, time()) for day in (first, last))
        span = pd.date_range(start - timedelta(_MARGIN_DAYS), stop + timedelta(_MARGIN_DAYS))
        pattern = self.settings.path
        if TIME_FIELD.search(pattern):
            paths = find_files(fill_template(pattern, day) for day in span)
        else:
            paths = require_files([pattern], f"{self._key}.path")
        since, until = span[0].date(), span[-1].date()
        paths = [path for path in paths if since <= (grids.find_cpc_date(path.name) or since) <= until]
        self._cache = {path: self._cache[path] for path in paths if path in self._cache}
        accounts = Accounts()
        for path in paths:
            if path.is_file() and is_netcdf(path):  # only these dates are read of it
                self._cache[path] = grids.read_counted_grid(path, self.settings.units, self._key, since, until)
                self.totals_read[path] = self.totals_read.get(path, 0) + len(self._cache[path])
            elif path not in self._cache:
                sources = unpack(load_source(path, self.settings.read_options()))
                self._cache[path] = _concat_reports(self._read_reports(source, accounts) for source in sources)
                self.totals_read[path] = len(self._cache[path])
        accounts.close(pattern)
        reports = _concat_reports(each[each["date"].between(span[0], span[-1])] for each in self._cache.values())
        return self._locate_reports(reports, start, stop)

    def _read_reports(self, source: Source, accounts: Accounts) -> pd.DataFrame:
        source.accounts = accounts
        if grids.find_cpc_date(source.name):
            reports = grids.read_cpc(source)
        elif ghcn.is_dly(source.data):
            reports = ghcn.read_dly(source)
        elif ghcn.is_csv(source.data):
            reports = ghcn.read_csv(source)
        elif met_point.recognises(source.data):
            reports = _read_met(source)
        elif csv_tables.recognises(source.data):
            is_mapped = self.settings.trace or self.settings.columns.keys() - {*POSITION, "day_ends"}
            if not is_mapped and (provider := find_provider(source)):
                reports = read_provider(source, provider, self.settings)
            else:
                reports = read_table(source, self.settings, self._stations)
        else:
            raise source.error(
                "it is not CSV, GHCN-Daily or MET text, nor has it the name of a CPC file. "
                "Convert it, such as with `cycleda obs --csv`."
            )
        source.report_damage()
        return _place_at_site(source, reports) if self.settings.site else reports

    def _locate_reports(self, reports: pd.DataFrame, start: datetime, stop: datetime) -> pd.DataFrame:
        """The list's hour comes first, then the source's, then the row's own. A row's own position comes first."""
        listed = np.full(len(reports), np.nan)
        if self._stations:
            reports, listed = _fill_from_list(reports, self._stations)
        unplaced = reports[list(POSITION)].isna().any(axis=1) | (reports["latitude"].abs() > 90)
        if unplaced.any():
            self.unplaced += int((unplaced & reports["date"].between(start, stop)).sum())
            self._report_unplaced(reports["station"][unplaced], everything=bool(unplaced.all()))
        longitude = (reports["longitude"] + 180) % 360 - 180
        own = reports["hours"].fillna(reports["local_hours"] - (longitude / 15).round())
        stated = own if self.settings.day_ends is None else self.settings.day_ends / HOUR
        hours = pd.Series(listed, reports.index).fillna(stated).fillna(self._day_ends / HOUR)
        usual_end = self._day_ends if self.settings.day_ends is None else self.settings.day_ends
        day_ends = pd.Series(listed, reports.index).fillna(usual_end / HOUR)
        is_timed = reports["station"].isin(reports["station"][reports["period"] != 24].unique())
        hours = hours.mask(is_timed & own.notna(), own)  # the hour at which a day ends does not move a shorter amount
        placed = reports.assign(
            end=reports["date"] + (hours * 3600).round().to_numpy(np.int64).astype("timedelta64[s]"),
            latitude=reports["latitude"].round(_DECIMALS),
            longitude=longitude.round(_DECIMALS),
        )
        placed = placed.loc[~unplaced, ["station", *POSITION, "end", "period", "value", "flag"]]
        return sum_to_days(placed, day_ends[~unplaced], self.settings.path)

    def _report_unplaced(self, stations: pd.Series, everything: bool) -> None:
        count = pluralise(stations.nunique(), "station")
        if self._stations:
            problem = f"the list {self._stations.name} has no position for {count}: {format_stations(stations)}"
            remedy = "Add them to it"
        else:
            problem = f"there is no position for {count}: {format_stations(stations)}"
            remedy = "Name a list as 'stations'"
        if everything or self.settings.strict:
            raise InputError(f"{self.settings.path}: {problem}. {remedy}.")
        warn(f"{self.settings.path}: {problem}. They are left out. {remedy}.")


def _place_at_site(source: Source, reports: pd.DataFrame) -> pd.DataFrame:
    if reports["station"].nunique() > 1:
        raise source.error("it holds several stations, and 'site' describes one. Name their list as 'stations'.")
    site = source.options.site.model_dump(exclude_none=True) if source.options.site else {}
    columns = {"name": "station", "latitude": "latitude", "longitude": "longitude"}
    return reports.assign(**{column: site[key] for key, column in columns.items() if key in site})


def _fill_from_list(reports: pd.DataFrame, stations: Stations) -> tuple[pd.DataFrame, np.ndarray]:
    which, names = pd.factorize(reports["station"])
    spelled = pd.Index([stations.find(name) or name for name in names], dtype="str")
    rows = stations.table.reindex(spelled)
    filled = {name: np.where(reports[name].isna(), rows[name].to_numpy()[which], reports[name]) for name in POSITION}
    return reports.assign(station=spelled.array.take(which), **filled), rows["hours"].to_numpy()[which]


def _concat_reports(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([empty_reports(), *tables], ignore_index=True)


def _read_met(source: Source) -> pd.DataFrame:
    table = met_point.read(source)
    rain = table[table["variable"] == "precip"]
    if rain.empty:
        return empty_reports()
    daily = rain[rain["period_hours"] == 24]
    if len(daily) < len(rain):
        source.warn(f"left out {pluralise(len(rain) - len(daily), 'total')} over periods other than 24 h.")
    ends = daily["time"].dt.tz_convert(None)
    known = {name: daily[name].to_numpy() for name in POSITION}
    hours = ((ends - ends.dt.floor("D")) / HOUR).to_numpy()
    return make_reports(daily["station"], ends.dt.floor("D"), daily["value"], daily["flag"].array, hours=hours, **known)
