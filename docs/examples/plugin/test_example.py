from pathlib import Path

import numpy as np
import xarray as xr
from cycleda_example.filter import Stuck
from cycleda_example.method import EnsembleOI
from cycleda_example.model import Kuramoto
from cycleda_example.operator import HLOS
from cycleda_example.reader import READER

import cycleda
from cycleda.testing import check_filter, check_method, check_model, check_operator, check_reader

SAMPLE = Path(__file__).with_name("sensors.jsonl")


def test_the_model():
    check_model(Kuramoto())


def test_the_reader():
    check_reader(READER, SAMPLE.read_bytes())


def test_the_operator():
    axes = {"level": [0.3, 0.6, 0.9], "latitude": np.arange(40.0, 50), "longitude": np.arange(5.0, 20)}
    u, v, t = np.random.default_rng(0).normal(0, 5, (3, 3, 10, 15))
    fields = {name: (list(axes), values) for name, values in {"u": u, "v": v, "t": 270 + t, "q": 0 * t}.items()}
    state = xr.Dataset(fields | {"ps": (["latitude", "longitude"], 1e5 + 100 * t[0])}, axes)
    check_operator(HLOS, state, cycleda.read_observations(SAMPLE.with_name("lidar.csv")))


def test_the_filter():
    check_filter(Stuck(), cycleda.read_observations(SAMPLE))


def test_the_method():
    check_method(EnsembleOI)
