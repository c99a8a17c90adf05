"""The stations' biases and weights as estimates that are carried from cycle to cycle."""

from pathlib import Path

import pandas as pd
import xarray as xr

from cycleda.base import netcdf
from cycleda.base.errors import InputError
from cycleda.observations.qc.background_check import HofxFunction
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.stations import bias, weights
from cycleda.observations.stations.records import KEY
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.stages.analysis.scratch import Scratch
from cycleda.store import provenance

_MAX_LOGGED = 10


class _StationEstimate:
    name: str
    empty: pd.DataFrame
    scratch_names: tuple[str, ...] = ()

    def read_first(self, settings: ObservationSettings) -> pd.DataFrame:
        if not (path := settings.carried_estimates[self.name].path):
            return self.empty
        where, remedy = f"observations.{self.name}.path: {path}", f"Name the {self.name}.nc of an earlier analysis."
        try:
            record = netcdf.read_table(Path(path))[list(self.empty)].astype(self.empty.dtypes)
        except OSError as error:
            raise InputError(f"{where}: {error.strerror}. {remedy}") from None
        except (KeyError, ValueError, TypeError, IndexError):
            raise InputError(f"{where}: it holds no such record of stations. {remedy}") from None
        if record.duplicated(KEY).any() or record.drop(columns="height").isna().any(axis=None):
            raise InputError(f"{where}: it repeats a station, or lacks some of its numbers. {remedy}")
        return record

    def _read(self, inputs: AnalysisInputs) -> pd.DataFrame:
        path = inputs.carried.get(self.name)
        return provenance.read_table(path) if path else self.read_first(inputs.checks)


class StationBiasEstimate(_StationEstimate):
    """The `CarriedEstimate` of `observations.station_bias`."""

    name, empty = "station_bias", bias.EMPTY_BIASES

    def apply(
        self, inputs: AnalysisInputs, scratch: Scratch, table: pd.DataFrame, mean: xr.Dataset, hofx: HofxFunction
    ) -> pd.DataFrame:
        assert inputs.checks.station_bias
        return bias.predict_biases(table, self._read(inputs), inputs.checks.station_bias)

    def update(
        self, inputs: AnalysisInputs, scratch: Scratch, feedback: pd.DataFrame, analysis: xr.Dataset
    ) -> pd.DataFrame:
        assert inputs.checks.station_bias
        return bias.update_biases(feedback, self._read(inputs), inputs.time, inputs.checks.station_bias)


class StationWeightEstimate(_StationEstimate):
    """The `CarriedEstimate` of `observations.station_weights`. It logs the stations that have lost weight."""

    name, empty = "station_weights", weights.EMPTY_WEIGHTS

    def apply(
        self, inputs: AnalysisInputs, scratch: Scratch, table: pd.DataFrame, mean: xr.Dataset, hofx: HofxFunction
    ) -> pd.DataFrame:
        return weights.look_up_weights(table, self._read(inputs))

    def update(
        self, inputs: AnalysisInputs, scratch: Scratch, feedback: pd.DataFrame, analysis: xr.Dataset
    ) -> pd.DataFrame:
        assert inputs.checks.station_weights
        record = weights.update_weights(feedback, self._read(inputs), inputs.time, inputs.checks.station_weights)
        if len(suspects := weights.list_suspects(record)):
            worst = suspects.head(_MAX_LOGGED).itertuples()
            shown = ", ".join(f"{one.platform} {one.station} {one.variable} {one.weight:.2f}" for one in worst)
            more = f", and {len(suspects) - _MAX_LOGGED} more" if len(suspects) > _MAX_LOGGED else ""
            inputs.log(f"Stations that stay bad, with their next weights: {shown}{more}.")
        return record
