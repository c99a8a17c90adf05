"""The radiances' bias correction as an estimate that is carried from cycle to cycle."""

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base import netcdf
from cycleda.observations.operators.hofx import derive_observations
from cycleda.observations.qc.background_check import HofxFunction
from cycleda.observations.satellite import bias
from cycleda.observations.satellite.rows import group_channels, is_radiance, read_numbers
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import OK
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.stages.analysis.scratch import Scratch
from cycleda.store import provenance

_APPLIED = "applied_bias"


class RadianceBiasEstimate:
    """The `CarriedEstimate` of `observations.radiances.bias_correction`.

    A new channel gets its first coefficients in `apply`, so those that were applied pass through the scratch.
    """

    name = "bias"
    scratch_names: tuple[str, ...] = (_APPLIED,)

    def read_first(self, settings: ObservationSettings) -> bias.Coefficients:
        assert settings.bias_correction
        return bias.read_first_coefficients(settings.bias_correction)

    def apply(
        self, inputs: AnalysisInputs, scratch: Scratch, table: pd.DataFrame, mean: xr.Dataset, hofx: HofxFunction
    ) -> pd.DataFrame:
        settings, previous = inputs.checks.radiances, inputs.carried.get(self.name)
        assert settings and settings.bias_correction
        table = derive_observations(table, mean, inputs.checks)
        good = (table["flag"] == OK).to_numpy() & is_radiance(table)
        equivalents = np.full((len(found := hofx(table[good])), len(table)), np.nan)
        equivalents[:, good] = found
        known = (
            bias.decode_coefficients(provenance.read_table(previous)) if previous else self.read_first(inputs.checks)
        )
        table, applied = bias.correct_bias(table, equivalents, known, settings)
        if not previous and (path := settings.bias_correction.path):
            given, used = {key.instrument for key in known}, table[np.isfinite(read_numbers(table, bias.CORRECTION))]
            if new := {key.instrument for key, _ in group_channels(used)} - given:
                inputs.warn_of_input(
                    f"{path}: it has coefficients for {', '.join(sorted(given)) or 'no instrument'}, but none for "
                    f"{', '.join(sorted(new))}, whose correction starts from its own departures."
                )
        scratch.write(_APPLIED, netcdf.table_to_dataset(bias.encode_coefficients(applied)))
        return table

    def update(
        self, inputs: AnalysisInputs, scratch: Scratch, feedback: pd.DataFrame, analysis: xr.Dataset
    ) -> pd.DataFrame:
        assert inputs.checks.bias_correction
        applied = bias.decode_coefficients(netcdf.dataset_to_table(scratch.read(_APPLIED)))
        updated = bias.update_coefficients(feedback, applied, analysis, inputs.checks.bias_correction)
        return bias.encode_coefficients(updated)
