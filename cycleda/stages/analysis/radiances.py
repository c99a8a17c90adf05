"""The bias correction's two steps in an analysis: before the checks, and after the update."""

import logging

import pandas as pd

from cycleda.base import netcdf
from cycleda.grids.base import Floats
from cycleda.observations.satellite import bias
from cycleda.observations.satellite.faults import describe_faults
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
    given = sorted({key.instrument for key in known})
    if not inputs.bias and settings.bias_correction.path and (new := {key.instrument for key in applied} - set(given)):
        inputs.log(
            f"{settings.bias_correction.path}: it has coefficients for {', '.join(given) or 'no instrument'}, but none "
            f"for {', '.join(sorted(new))}, whose correction starts from this cycle's departures.",
            logging.WARNING,
        )
    scratch.write(APPLIED_BIAS, netcdf.table_to_dataset(bias.encode_coefficients(applied)))
    return table


def conclude_radiances(inputs: AnalysisInputs, scratch: Scratch, feedback: pd.DataFrame) -> None:
    """Warn of the channels that could not be used, and store the next cycle's coefficients if there are to be any."""
    for message in describe_faults(feedback, inputs.checks):
        inputs.log(message, logging.WARNING)
    if inputs.checks.bias_correction:
        applied = bias.decode_coefficients(netcdf.dataset_to_table(scratch.read(APPLIED_BIAS)))
        inputs.write(inputs.files.bias, bias.encode_coefficients(bias.update_coefficients(feedback, applied)))
