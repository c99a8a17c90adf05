"""A twin in which one station reads too high."""

from unittest import mock

from cycleda.observations.simulation import simulate


def biased_station(station, bias):
    """For runs in this process."""

    def simulated(*arguments):
        table = simulate(*arguments)
        return table.assign(value=table["value"] + bias * (table["station"] == station))

    return mock.patch("cycleda.stages.observations.simulate", simulated)
