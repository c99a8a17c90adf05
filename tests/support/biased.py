"""A twin in which one station reads too high."""

from unittest import mock

from cycleda.observations.simulation import simulate_observations


def biased_station(station, bias):
    """For runs in this process."""

    def simulate_with_bias(*arguments):
        table = simulate_observations(*arguments)
        return table.assign(value=table["value"] + bias * (table["station"] == station))

    return mock.patch("cycleda.stages.observations.simulate_observations", simulate_with_bias)
