"""The tables that the usual providers hand out, whose units and codes are in their manuals and not in the file."""

import re

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.fixed_width import head
from cycleda.observations.readers.tables.providers.asos import IowaAsos
from cycleda.observations.readers.tables.providers.base import Provider
from cycleda.observations.readers.tables.providers.ecad import Ecad
from cycleda.observations.readers.tables.providers.gsod import Gsod, GsodText
from cycleda.observations.readers.tables.providers.isd import Isd, IsdLite, IsdRecords
from cycleda.observations.readers.tables.providers.ndbc import Ndbc
from cycleda.observations.readers.tables.providers.open_meteo import OpenMeteo
from cycleda.observations.readers.tables.providers.thredds import ThreddsAboveGround
from cycleda.observations.readers.tables.providers.wyoming import WyomingCsv

PROVIDERS = (
    Isd(),
    IsdRecords(),
    IsdLite(),
    Gsod(),
    GsodText(),
    Ecad(),
    Ndbc(),
    IowaAsos(),
    OpenMeteo(),
    WyomingCsv(),
    ThreddsAboveGround(),
)
_SEARCHED_LINES = 60


def find_provider(source: Source) -> Provider | None:
    """Return the provider whose layout the top of a file has, if any."""
    top = head(source.data, 16384)
    lines = [set(re.split(r'[\s,;|"#(]+', line.casefold())) for line in top.split("\n")[:_SEARCHED_LINES]]
    return next((each for each in PROVIDERS if each.has_start(source, top) or any(map(each.has_header, lines))), None)
