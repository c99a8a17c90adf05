import numpy as np
import pytest
import xarray as xr

from cycleda.base.times import cycle_name
from cycleda.settings.sets import load_set
from cycleda.store.lock import lock_holder
from tests.support.runs import background_process, descendants, still_running, wait_until

STREAMS = {"length": "18h", "spin_up": "12h"}


def hours(folder):
    with xr.open_mfdataset(sorted(folder.glob("*.nc"))) as joined:
        return ((joined.time - np.datetime64("2010-01-01")) / np.timedelta64(1, "h")).values.tolist()


def test_the_streams_tile_the_period(experiment):
    forecasts = {"forecasts": {"end": "2010-01-02T00:00"}}
    streams = load_set(experiment(cycles=7, streams=STREAMS, verification=forecasts)).experiments.values()
    assert [(cycle_name(one.start), one.cycles) for one in streams] == [
        ("2009123112", 5),
        ("2010010106", 5),
        ("2010010200", 3),
    ]
    starts = [one.verification.forecasts and cycle_name(one.verification.forecasts.start) for one in streams]
    assert starts == ["2010010100", "2010010118", None]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"streams": STREAMS | {"length": "9h"}}, "streams.length: make it a whole number"),
        ({"streams": {"length": "1d"}}, "streams.spin_up: it is missing"),
        ({"cycles": None}, "a period with an end"),
        ({"cycles": 10_000}, "more than 1,000 streams"),
        ({"seeds": [1, 2]}, "seeds: streams make one product"),
        ({"product": {"spin_up": "1d"}}, "streams.spin_up takes its place"),
        ({"model": "lorenz96"}, "no pressure levels"),
    ],
)
def test_bad_streams(experiment, command, changes, words):
    outcome = command("check", experiment(**{"streams": STREAMS} | changes))
    assert outcome.code == 2 and words in outcome.err


def test_runs_are_joined_with_the_longer_spun_up_in_the_overlap(ran, command, tmp_path):
    first, second = ran("a"), ran("b", start="2010-01-01T06:00", cycles=4, seed=2)
    assert command("export", second, first, "--out", tmp_path / "all").code == 0
    assert hours(tmp_path / "all") == [0, 6, 12, 18, 24]
    for run, cycle in ((first, "2010010112"), (second, "2010010118")):
        ours = xr.load_dataset(tmp_path / f"all/analysis_{cycle}.nc")
        assert (ours.ps.values == xr.load_dataset(run / f"cycles/{cycle}/analysis/mean.nc").ps.values).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start": "2010-01-01T18:00"}, "no run has finished 2010-01-01T06:00:00Z to 2010-01-01T12:00:00Z"),
        ({"product": {"spin_up": "6h"}, "cycles": 2}, "a up to 2010-01-01T06:00:00Z"),
        ({"model": {"kind": "breeze", "south": 31}}, "different grids"),
        ({"model": {"kind": "breeze", "globe": True}}, "different grids"),
        ({"interval": "3h"}, "do not share their cycle times"),
        ({"start": "2010-01-01T00:00"}, "both start at"),
        ({"product": {"levels_hpa": [500]}}, "differ in product.levels_hpa"),
    ],
)
def test_runs_that_cannot_be_joined(ran, command, tmp_path, changes, words):
    runs = ran("a", cycles=1), ran("b", **{"start": "2010-01-01T06:00", "cycles": 1} | changes)
    outcome = command("export", *runs, "--out", tmp_path / "all")
    assert outcome.code == 2 and words in outcome.err and not (tmp_path / "all").exists()


@pytest.mark.system
def test_streams_run_side_by_side_stop_together_and_are_joined(experiment, command, tmp_path):
    file = experiment(cycles=5, streams=STREAMS | {"at_once": 2}, verification={"forecasts": {"length": "12h"}})
    arguments, folder = ["run", str(file), "--out", str(tmp_path / "all")], tmp_path / "all"
    assert "from-2010010118" in command("check", file).out
    with background_process(arguments, tmp_path / "log") as process:
        wait_until(lambda: len(descendants(process)) == 2)
        children = descendants(process)
        process.terminate()
        assert process.wait(120) == 130 and not still_running(children) and not lock_holder(folder)

    outcome = command(*arguments)
    assert outcome.code == 0 and "5 analyses and 5 reforecasts" in outcome.out
    assert hours(folder / "product") == [0, 6, 12, 18, 24]
    assert hours(folder / "from-2010010118/seed-1/product") == [18, 24]
    assert "started" not in command(*arguments).err and command("export", folder).code == 0

    (folder / "from-2010010118/seed-1/cycles/2010010206").write_text("in the way")
    outcome = command(*arguments, "--set", "cycles=6")
    assert outcome.code == 1 and "2010010206" in outcome.err
