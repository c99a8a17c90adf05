"""The variational methods in the cycle and on files, and the commands that feed them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.analysis.tuning.length_scales import CannotFit, fit_length
from cycleda.base import netcdf
from cycleda.grids.derivatives import WindFromPotentials, gradient_operator
from cycleda.grids.modes import build_spectral_basis
from cycleda.grids.sphere import GlobalGrid
from cycleda.store import provenance
from cycleda.store.results import read_scores
from tests.support.atmospheres import REGIONS, balanced_ensemble
from tests.support.runs import Toy, output_bytes, rewritten_files, write_stamps

PLAIN = {"model": "lorenz96", "perturbations": {"scheme": "none"}, "observations": {}, "twin": {"sites": None}}
REGION = REGIONS["lambert across 180"]


@pytest.fixture
def ring(tmp_path):
    return Toy(tmp_path, **PLAIN, cycles=24)


def last_rmse(run, cycles=8):
    scores = read_scores(run)
    return scores[(scores["against"] == "truth") & (scores["source"] == "analysis")]["rmse"].iloc[-cycles:].mean()


@pytest.mark.parametrize(
    ("method", "size"), [("3dvar", 1), ("3dvar", 3), ("hybrid", 6), ("e3dvar", 6), ("hybrid_gain", 6)]
)
def test_each_method_is_chosen_by_its_name_alone(ring, command, method, size):
    done = command(*ring.arguments(f"analysis.method={method}", f"ensemble.size={size}"))
    assert (done.code, "Warning" in done.err) == (0, False), done.err
    assert last_rmse(ring.run) < 0.6
    history = provenance.read_table(ring.run / "cycles/2000010400/minimization.nc")
    assert history["gradient"].iloc[-1] <= 0.01 * history["gradient"].iloc[0]
    assert command("report", ring.run).code == 0


def test_the_archive_grows_is_only_used_from_the_past_and_resumes(ring, command, tmp_path):
    chen = ("analysis.method=hybrid", "ensemble.size=1", "analysis.history.samples=5", "cycles=14")
    assert command(*ring.arguments(*chen)).code == 0
    names = sorted(path.stem for path in (ring.run / "archive").iterdir())
    assert (names[0], len(names)) == ("2000010200", 10)

    from cycleda.models.lorenz96 import Lorenz96
    from cycleda.perturbations.tendencies import Perturbations

    def forecast(start, hours):
        state = provenance.read(ring.run / f"cycles/{start}/analysis/mean.nc")
        return Lorenz96().forecast(state, None, [pd.Timedelta(hours=hours)], Perturbations())[0]["x"]

    sample = provenance.read(ring.run / "archive/2000010300.nc")["x"]
    np.testing.assert_array_equal(sample, forecast("2000010200", 24) - forecast("2000010212", 12))

    whole = output_bytes(ring.run)
    assert command("rerun", ring.run, "--cycle", "2000010306", "--from", "analysis").code == 0
    used = (ring.run / "cycles/2000010306/cycle.log").read_text().splitlines()[-1].split(": ")[-1].split()
    assert sorted(used) == names[:5]
    (ring.run / "archive/2000010300.nc").unlink()
    assert command(*ring.arguments(*chen)).code == 0
    assert (
        output_bytes(ring.run).keys() == whole.keys()
        and output_bytes(ring.run)["archive/2000010300.nc"] == whole["archive/2000010300.nc"]
    )

    given = (f"analysis.history.archives=['{ring.run}/archive']", "analysis.history.grow=false")
    early = command(*ring.arguments(*chen, *given, "start=2000-01-02T12:00", out=tmp_path / "early"))
    assert early.code == 2 and "only 2 forecast differences are from before 2000-01-02T12:00" in early.err
    other = command(*ring.arguments(*chen, *given, "model.size=30", out=tmp_path / "other"))
    assert other.code == 2 and "is for a grid of 40 points, not 30" in other.err


def test_a_run_trains_a_covariance_that_another_uses_and_a_wrong_one_is_refused(ring, command, tmp_path):
    command(*ring.arguments())
    before, path = write_stamps(ring.run), tmp_path / "b.nc"
    assert "from 15 samples" in command("covariance", ring.run, "--out", path).out
    assert all("lagged" in name or "archive" in name for name in rewritten_files(ring.run, before))
    assert "from 72 samples" in command("covariance", ring.run, "--out", path, "--method", "ensemble").out
    assert "is not a covariance" in command("covariance", ring.run, "--out", ring.file).err

    static = ("analysis.method=3dvar", "ensemble.size=1", "analysis.covariance.path=b.nc")
    assert command(*ring.arguments(*static, out=tmp_path / "next")).code == 0
    for change, said in (
        ("model.size=36", "a grid of 40 points, not 36"),
        ("analysis.covariance.path=toy run/initial/free.nc", "not a static covariance"),
    ):
        refused = command(*ring.arguments(*static, change, out=tmp_path / "refused"))
        assert refused.code == 2 and said in refused.err and not (tmp_path / "refused").exists()


def test_members_start_around_a_given_state_and_again_at_each_cold_start(ring, command, tmp_path):
    command(*ring.arguments("cycles=9"))
    path = "initial.path='toy run/cycles/{time:%Y%m%d%H}/truth.nc'"
    partial, run = ("start=2000-01-01T06:00", "cycles=6", path, "initial.every=1d"), tmp_path / "partial"
    assert command(*ring.arguments(*partial, "initial.spread_factor=0.01", out=run)).code == 0
    members = np.array([provenance.read(one)["x"] for one in sorted(run.glob("initial/analysis/*.nc"))])
    np.testing.assert_allclose(members.mean(axis=0), provenance.read(ring.run / "cycles/2000010100/truth.nc")["x"])
    assert 0.002 < members.std(axis=0).mean() < 0.01
    background, truth = (
        provenance.read(one)
        for one in (run / "cycles/2000010206/background/mean.nc", ring.run / "cycles/2000010206/truth.nc")
    )
    np.testing.assert_allclose(background["x"], truth["x"], atol=1e-4)
    refused = command(*ring.arguments(*partial, "cycles=20", out=tmp_path / "long"))
    assert refused.code == 2 and "2000010400/truth.nc" in refused.err


def write_members(folder, ensemble, times=None):
    folder.mkdir()
    for n in range(ensemble.sizes["member"]):
        time = f"2020-01-{1 + n:02}T00:00" if times else "2020-02-01T00:00"
        fields = ensemble.isel(member=n).assign_attrs(valid_time=time, variables="u v t q ps", mode="made up")
        fields.to_netcdf(folder / f"m{n:02}.nc")
    return sorted(folder.iterdir())


def test_every_method_analyses_a_regional_models_own_files(command, tmp_path):
    members = write_members(tmp_path / "members", balanced_ensemble(REGION, 10, 300))
    for name, seed in (("long", 1), ("short", 2)):
        write_members(tmp_path / name, balanced_ensemble(REGION, 9, 300, seed), times=True)
    archive, path = tmp_path / "archive", tmp_path / "b.nc"
    assert (
        "9 forecast"
        in command("archive", "--long", tmp_path / "long", "--short", tmp_path / "short", "--out", archive).out
    )
    assert "there are 5 members" in command("covariance", *members[:5], "--out", path).err
    assert "from 9 samples" in command("covariance", archive, "--out", path, "--form", "univariate").out
    assert "from 10 samples" in command("covariance", *members, "--out", path).out
    assert command("perturb", members[0], "--covariance", path, "--members", 4, "--out", tmp_path / "drawn").code == 0

    single = ("--single", "variable=t,latitude=45,longitude=178,pressure_hpa=500,departure=1,error=0.1")
    assert (
        "needs one" in command("analyse", *members, *single, "--set=analysis.method=3dvar", "--out", tmp_path / "x").err
    )
    history = f"--set=analysis.history={{samples: 4, archives: ['{archive}']}}"
    cases = [
        ("3dvar", members[:1]),
        ("hybrid", [members[0], history]),
        ("e3dvar", members),
        ("hybrid_gain", sorted((tmp_path / "drawn").iterdir())),
    ]
    for method, given in cases:
        settings = (f"--set=analysis.method={method}", f"--set=analysis.covariance.path={path}")
        done = command("analyse", *given, *single, *settings, "--out", tmp_path / method)
        assert done.code == 0, done.err
        assert 0 < provenance.read_table(tmp_path / method / "feedback.nc")["o_minus_a"][0] < 0.5
        assert abs(xr.load_dataset(tmp_path / method / "increment.nc")["u"]).max() > 0.1
    assert netcdf.decode((tmp_path / "3dvar/analysis/member_001.nc").read_bytes()).attrs["mode"] == "made up"


def test_tuning_writes_an_experiment_that_uses_what_it_found(tmp_path, command):
    toy = Toy(tmp_path, **PLAIN | {"model": {"kind": "lorenz96", "size": 200}}, cycles=30, ensemble={"size": 12})
    assert command(*toy.arguments("observations.errors={sonde: {x: 2}}", "analysis.rtps=0.5")).code == 0
    done = command("tune", toy.run)
    assert done.code == 0, done.err
    _, _, _, ratio, _, factor = done.out.splitlines()[2].split()
    assert (float(ratio), float(factor)) == pytest.approx((0.5, 0.5), abs=0.05)
    assert (toy.run / "tuning/fits.png").read_bytes().startswith(b"\x89PNG")
    assert command("run", toy.run / "tuning/tuned.yaml", "--out", tmp_path / "tuned", "--set=cycles=1").code == 0
    errors = provenance.read_table(tmp_path / "tuned/cycles/2000010100/feedback.nc")["error"]
    assert errors.to_numpy() == pytest.approx(2 * float(factor), abs=0.01)


def test_tuning_too_little_or_too_much_is_refused(toy, command, monkeypatch):
    command(*toy.arguments("cycles=1"))
    refused = command("tune", toy.run)
    assert refused.code == 2 and "tuning needs 50" in refused.err
    monkeypatch.setattr("cycleda.stages.tuning.BYTES_PER_VALUE", 1e15)
    refused = command("tune", toy.run)
    assert refused.code == 2 and "TB, and this machine has" in refused.err


@pytest.mark.parametrize("rotational", [False, True])
def test_a_known_length_scale_is_found_under_noise(rotational):
    grid, random = GlobalGrid.gaussian(96), np.random.default_rng(0)
    modes, (latitude, longitude), tables = build_spectral_basis(grid, 700), grid.random_locations(400, random), []
    for _ in range(30):
        field = modes(random.standard_normal(modes.size) * modes.amplitudes(700))
        fields = (
            zip("uv", WindFromPotentials(gradient_operator(grid))(np.stack([7e5 * field, 0 * field])), strict=True)
            if rotational
            else [("t", field)]
        )
        for name, values in fields:
            departures = grid.interpolation(latitude, longitude, rotational)(values) + random.normal(0.5, 1, 400)
            where = {"latitude": latitude, "longitude": longitude, "pressure": 5e4, "height": np.nan}
            tables.append(pd.DataFrame(where | {"variable": name, "o_minus_b": departures}))
    fit = fit_length(tables, grid, rotational)
    assert (fit.length_km, fit.share) == pytest.approx((700, 0.5), rel=0.1)
    with pytest.raises(CannotFit, match="there are 66 pairs"):
        fit_length([tables[0][:12]], grid)
    with pytest.raises(CannotFit):
        fit_length([table.assign(o_minus_b=random.normal(size=400)) for table in tables], grid)
