"""How instruments are named. It imports no array library, since the reading options use it."""

import re


def normalise_sensor_name(name: str) -> str:
    """Spell a sensor's name as the registry does, so that AMSU-A becomes amsua."""
    return re.sub(r"[\s-]", "", name.lower())


def name_instrument(sensor: str, satellite: float) -> str:
    """Name one satellite's sensor, as in amsua-223. With 0 for an unknown satellite, it is the sensor's name."""
    return f"{sensor}-{satellite:.0f}" if satellite else sensor
