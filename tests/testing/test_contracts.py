"""The contracts notice what they are meant to."""

from datetime import timedelta

import numpy as np
import pytest

from cycleda import InputError
from cycleda.extend import ObservationOperator, Perturbations, QualityFilter, build_rows, head
from cycleda.models.lorenz96 import Lorenz96
from cycleda.testing import check_filter, check_linearized, check_model, check_operator, check_reader
from tests.observations.synthetic import TIME, rows, weather

UNSEEDED = np.random.default_rng(0)


class Flawed(Lorenz96):
    flaw: str = ""

    def forecast(self, state, start, leads, perturbations):
        if self.flaw == "keeps its own copy" and "own" in state:
            state = state.assign(x=state["own"])
        if self.flaw == "multiplies by r" and perturbations.sppt is not None:
            perturbations = Perturbations(perturbations.sppt - 1)
        states = super().forecast(state, start, leads, perturbations)
        if self.flaw == "in place":
            state["x"].values[0] += 1
        changed = {
            "last lead only": lambda: states[-1:],
            "stands still": lambda: [state] * len(leads),
            "noisy": lambda: [one.copy(data={"x": one["x"].values + UNSEEDED.normal(size=40)}) for one in states],
            "per cent": lambda: [one.assign(x=one["x"].assign_attrs(units="%")) for one in states],
            "shrinks": lambda: [one.isel(point=slice(1, None)) for one in states],
            "keeps its own copy": lambda: [one.assign(own=one["x"]) for one in states],
        }
        return changed.get(self.flaw, lambda: states)()

    def climate(self, time, random):
        return super().climate(time, UNSEEDED if self.flaw == "unseeded" else random)


@pytest.mark.parametrize(
    ("flaw", "promise"),
    [
        ("in place", "must not change the state"),
        ("last lead only", "one state for each lead"),
        ("stands still", "must advance"),
        ("noisy", "must repeat exactly"),
        ("per cent", "in the unit"),
        ("shrinks", "grid"),
        ("multiplies by r", "zero must change nothing"),
        ("keeps its own copy", "must follow the state variables"),
        ("unseeded", "only from the generator"),
    ],
)
def test_a_flawed_model(flaw, promise):
    with pytest.raises(AssertionError, match=promise):
        check_model(Flawed(flaw=flaw))


class Turning(Lorenz96):
    """Every step moves the ring on by one point."""

    flaw: str = ""

    def _step(self, x, *_):
        return np.roll(x, 1)

    def linearized(self, state, start, leads):
        flaw, steps = self.flaw, [lead // timedelta(hours=6) for lead in leads]

        class Linear:
            states = self.forecast(state, start, leads, Perturbations())

            def tangent(self, increment):
                factor, offset = 1.1 if flaw == "factor" else 1, flaw == "offset"
                return [{"x": factor * np.roll(increment["x"], step) + offset} for step in steps]

            def adjoint(self, forcings):
                way = 1 if flaw == "not transposed" else -1
                return {"x": sum(np.roll(y["x"], way * step) for y, step in zip(forcings, steps, strict=True))}

        return Linear()


@pytest.mark.parametrize(
    ("flaw", "promise"), [("offset", "be linear"), ("factor", "finite difference"), ("not transposed", "adjoint")]
)
def test_a_flawed_linearization(flaw, promise):
    check_linearized(Turning(), Turning().example())
    with pytest.raises(AssertionError, match=promise):
        check_linearized(Turning(flaw=flaw), Turning().example())


class Thermometer:
    def __init__(self, flaw=""):
        self.flaw = flaw

    def recognises(self, data):
        text = data.decode("latin-1") if self.flaw == "no mark" else head(data)
        return self.flaw == "greedy" or text.startswith("CELSIUS")

    def read(self, source):
        try:
            t = np.array([float(word) for word in source.data.split()[1:]]) + 273.15 * (self.flaw != "celsius")
        except ValueError:
            if self.flaw == "crashes":
                raise
            raise (InputError if self.flaw == "nameless" else source.error)("it has a bad number.") from None
        table = build_rows({"t": t}, time=TIME, latitude=1, longitude=2)
        source.accounts.count("values", len(t) + (self.flaw == "loses one"), len(table))
        return table.assign(time=table["time"].dt.tz_localize(None)) if self.flaw == "no zone" else table


@pytest.mark.parametrize(
    ("flaw", "promise"),
    [
        ("greedy", "must not recognise"),
        ("celsius", "SI units"),
        ("no zone", "columns and types"),
        ("no mark", "byte-order mark"),
        ("crashes", "a table or an InputError"),
        ("nameless", "name the file"),
        ("loses one", "either used or explained"),
    ],
)
def test_a_flawed_reader(flaw, promise):
    sample = b"CELSIUS\n11.5\n12.5\n"
    check_reader(Thermometer(), sample)
    with pytest.raises(AssertionError, match=promise):
        check_reader(Thermometer(flaw), sample)


class Careless(QualityFilter):
    def rejects(self, table, time):
        if self.kind == "edits":
            table["error"] = 1.0
        return {
            "idle": lambda: table["value"] < 0,
            "numbers": lambda: np.flatnonzero(table["value"] > 281),
            "by order": lambda: table["value"].diff() > 0,
            "by chance": lambda: UNSEEDED.random(len(table)) < 0.5,
            "narrow": lambda: table["value"] > [{"t": 281}[name] for name in table["variable"]],
        }.get(self.kind, lambda: table["value"] > 281)()


@pytest.mark.parametrize(
    ("kind", "promise"),
    [
        ("idle", "reject some"),
        ("numbers", "True or False"),
        ("by order", "whatever their order"),
        ("by chance", "every time"),
        ("edits", "not change the table"),
        ("narrow", "does not know"),
    ],
)
def test_a_flawed_filter(kind, promise):
    table = rows(value=np.arange(270.0, 290))
    check_filter(Careless(kind="sound"), table)
    with pytest.raises(AssertionError, match=promise):
        check_filter(Careless(kind=kind), table)


class WindSpeed(ObservationOperator):
    """Its unit names its flaw."""

    def simulate(self, at):
        u, v = at.interpolate("u"), at.interpolate("v")
        if self.unit == "edits":
            at.columns["u"] *= 1.1
        speed = np.sqrt(u**2 + v**2)
        return {
            "absolute": lambda: np.abs(u) + np.abs(v),
            "cm/s": lambda: 100 * speed,
            "anomaly": lambda: speed - speed.mean(axis=-1, keepdims=True) + 50,
            "one member": lambda: speed.reshape(-1, speed.shape[-1])[0],
            "undeclared column": lambda: speed * at.metadata["gain"],
            "not finite": lambda: np.sqrt(-speed),
        }.get(self.unit, lambda: speed)()

    def jacobian(self, at):
        slopes = super().jacobian(at)
        return {"u": slopes["u"]} if self.unit == "forgets v" else slopes

    def localization_pressure(self, at):
        return at.height if self.unit == "by height" else at.pressure

    def check(self, table, equivalents, settings):
        calm = equivalents.mean(axis=0) < 20
        return {
            "gale" if self.unit == "stray flag" else "calm": np.flatnonzero(calm) if self.unit == "numbers" else calm
        }


@pytest.mark.parametrize(
    ("flaw", "promise"),
    [
        ("absolute", "Jacobian for u"),
        ("forgets v", "Jacobian for v"),
        ("cm/s", "within its bounds"),
        ("anomaly", "other rows"),
        ("one member", "each member"),
        ("undeclared column", "what it declares.*gain"),
        ("undeclared field", "what it declares.*'v'"),
        ("not finite", "finite value"),
        ("edits", "not change"),
        ("by height", "localized"),
        ("stray flag", "'gale' must be among"),
        ("numbers", "True or False"),
    ],
)
def test_a_flawed_operator(flaw, promise):
    state, table, flags = weather(1), rows(latitude=[-40, 3, 50], gain=[1, 2, 3]), {"calm": "there is no wind"}
    check_operator(WindSpeed("sound", ("u", "v"), (0, 150), flags=flags), state, table)
    with pytest.raises(AssertionError, match=promise):
        fields = ("u",) if flaw == "undeclared field" else ("u", "v")
        check_operator(WindSpeed(flaw, fields, (0, 150), flags=flags), state, table)
