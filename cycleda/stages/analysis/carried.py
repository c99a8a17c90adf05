"""What each analysis learns of its observations and hands to the next, such as their biases.

Each estimate is a table in a file of its own, which is an output of the analysis and an input of the next one. So it is
resumed, rerun and kept like a member.
"""

from typing import Protocol

import pandas as pd
import xarray as xr

from cycleda.observations.qc.background_check import HofxFunction
from cycleda.observations.satellite.faults import describe_faults
from cycleda.observations.settings import ObservationSettings
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.stages.analysis.radiances import RadianceBiasEstimate
from cycleda.stages.analysis.scratch import Scratch
from cycleda.stages.analysis.stations import StationBiasEstimate, StationWeightEstimate


class CarriedEstimate(Protocol):
    """An estimate's two steps in an analysis: before the checks, and after the update."""

    name: str
    """Its key in `ObservationSettings.carried_estimates` and `AnalysisInputs.carried`, and its file's stem."""
    scratch_names: tuple[str, ...]
    """What `apply` leaves in the scratch for `update`."""

    def read_first(self, settings: ObservationSettings) -> object:
        """Read what a first analysis starts from. Raise an InputError if its `path` names an unusable file."""

    def apply(
        self, inputs: AnalysisInputs, scratch: Scratch, table: pd.DataFrame, mean: xr.Dataset, hofx: HofxFunction
    ) -> pd.DataFrame:
        """Return the screened table with this correction, given the background's mean and the members' H(x)."""

    def update(
        self, inputs: AnalysisInputs, scratch: Scratch, feedback: pd.DataFrame, analysis: xr.Dataset
    ) -> pd.DataFrame:
        """Return the table for the next analysis, given the feedback, which may be empty, and the analysis mean."""


_ESTIMATES: tuple[CarriedEstimate, ...] = RadianceBiasEstimate(), StationBiasEstimate(), StationWeightEstimate()


def list_estimates(settings: ObservationSettings) -> list[CarriedEstimate]:
    """Return the estimates that these settings turn on."""
    return [estimate for estimate in _ESTIMATES if estimate.name in settings.carried_estimates]


def conclude_observations(
    inputs: AnalysisInputs, scratch: Scratch, feedback: pd.DataFrame, analysis: xr.Dataset
) -> None:
    """Warn of the channels that could not be used, and store each estimate for the next analysis."""
    for message in describe_faults(feedback, inputs.checks):
        inputs.warn_of_input(message)
    for estimate in list_estimates(inputs.checks):
        inputs.write(inputs.files.estimate(estimate.name), estimate.update(inputs, scratch, feedback, analysis))
