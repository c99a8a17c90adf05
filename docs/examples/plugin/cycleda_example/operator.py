import numpy as np

from cycleda.extend import ObservationOperator, Profiles


class LineOfSightWind(ObservationOperator):
    """What a Doppler wind lidar measures: the horizontal wind along the unit vector (look_east, look_north)."""

    def simulate(self, at: Profiles):
        return at.metadata["look_east"] * at.interpolate("u") + at.metadata["look_north"] * at.interpolate("v")

    def check(self, table, equivalents, settings):
        return {"bad_look": np.hypot(table["look_east"], table["look_north"]).to_numpy() > 1.01}


HLOS = LineOfSightWind(
    unit="m s-1",
    fields=("u", "v"),
    bounds=(-150, 150),
    error=2.0,
    table_columns=("look_east", "look_north"),
    flags={"bad_look": "its look direction is longer than a unit vector"},
)
