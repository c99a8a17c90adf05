"""The bias correction's two steps in an analysis: before the checks, and after the update."""

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base import netcdf
from cycleda.grids.base import Floats
from cycleda.observations.satellite import bias
from cycleda.observations.satellite.faults import describe_faults
from cycleda.observations.satellite.rows import group_channels, read_numbers
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.stages.analysis.scratch import Scratch
from cycleda.store import provenance

APPLIED_BIAS = "applied_bias"


def apply_bias_correction(
    inputs: AnalysisInputs, scratch: Scratch, table: pd.DataFrame, equivalents: Floats
) -> pd.DataFrame:
    """Correct a table with the previous analysis's coefficients, and leave those that were applied in the scratch.

    Args:
        inputs: Their settings must have bias correction.
        scratch: Of this analysis.
        table: All the rows, with what their operators derive from the background.
        equivalents: The background's H(x), as [member, row].
    """
    settings = inputs.checks.radiances
    assert settings and settings.bias_correction
    if inputs.bias:
        known = bias.decode_coefficients(provenance.read_table(inputs.bias))
    else:
        known = bias.read_first_coefficients(settings.bias_correction)
    table, applied = bias.correct_bias(table, equivalents, known, settings)
    if not inputs.bias and (path := settings.bias_correction.path):
        given, good = {key.instrument for key in known}, table[np.isfinite(read_numbers(table, bias.CORRECTION))]
        if new := {key.instrument for key, _ in group_channels(good)} - given:
            inputs.warn_of_input(
                f"{path}: it has coefficients for {', '.join(sorted(given)) or 'no instrument'}, but none for "
                f"{', '.join(sorted(new))}, whose correction starts from its own departures."
            )
    scratch.write(APPLIED_BIAS, netcdf.table_to_dataset(bias.encode_coefficients(applied)))
    return table


def conclude_radiances(inputs: AnalysisInputs, scratch: Scratch, feedback: pd.DataFrame, analysis: xr.Dataset) -> None:
    """Warn of the channels that could not be used, and store the next cycle's coefficients if there are to be any."""
    for message in describe_faults(feedback, inputs.checks):
        inputs.warn_of_input(message)
    if settings := inputs.checks.bias_correction:
        applied = bias.decode_coefficients(netcdf.dataset_to_table(scratch.read(APPLIED_BIAS)))
        updated = bias.update_coefficients(feedback, applied, analysis, settings)
        inputs.write(inputs.files.bias, bias.encode_coefficients(updated))
