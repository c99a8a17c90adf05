"""What was read equals what was used plus what was explained."""

import re
import warnings

import numpy as np
import pytest

from cycleda import InputWarning, read_observations
from cycleda.base.accounting import InputNote
from cycleda.observations.readers.base import Source, build_counted_rows
from tests.observations.readers.test_ioda import PLACE, ioda

USUAL = {"t": 280, "dewpoint": 270, "q": 0.01, "rh": 0.5, "z": 1500, "ps": 9e4, "u": 1, "v": 2}


def collect_notes(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action()
    return [str(note.message) for note in caught if issubclass(note.category, InputNote)]


@pytest.mark.parametrize("seed", range(20))
def test_any_mixture_of_values_balances(seed):
    random, source = np.random.default_rng(seed), Source("a", b"")
    choices = {name: [value, np.nan] for name, value in USUAL.items()}
    choices |= {"wind_speed": [0, 5, -1, np.inf, np.nan], "wind_direction": [0, 90, np.inf, np.nan]}
    values = {name: random.choice(some, 300) for name, some in choices.items() if random.random() < 0.7}
    pressure = random.choice([85000, np.nan], 300)
    table = build_counted_rows(source, values, time="2020-01-01", latitude=0, longitude=0, pressure=pressure)
    (note,) = collect_notes(lambda: source.accounts.close("a"))
    used, read, *explained = (int(count.replace(",", "")) for count in re.findall(r"\d[\d,]*", note))
    assert (used, "no known reason" in note) == (len(table), False) and read == used + sum(explained)


def test_files_that_are_read_together_share_their_notes(tmp_path):
    wind = {"ObsValue/windSpeed": [3, 4], "ObsValue/windDirection": [90, np.nan], "ObsBias/windSpeed": [0, 0]}
    data = ioda(tmp_path, PLACE | wind)
    for name in "ab":
        (tmp_path / f"{name}.ioda").write_bytes(data)
    start = f"{tmp_path / 'a.ioda'} and 1 more file: "
    assert collect_notes(lambda: read_observations(tmp_path / "*.ioda")) == [
        f"{start}4 of 6 values are used. Not used: 2 of a wind that lacks its speed or direction.",
        f"{start}10 of 12 variables are used. Not used: 2 that cycleda does not read (ObsBias/windSpeed).",
    ]


def test_an_option_for_tables_is_not_ignored_in_silence(tmp_path):
    (tmp_path / "met").write_text("ADPUPA B 20100101_120000 1 2 3 TMP 500 1 NA 250\n")
    with pytest.warns(InputWarning, match="did not use 'time_zone' and 'site'"):
        table = read_observations(tmp_path / "met", time_zone="EST", site={"latitude": 5, "longitude": 6})
    assert (table["time"][0].hour, table["latitude"][0]) == (12, 1)
