"""The contract of an analysis method: the built-in ones keep it, and flawed ones do not."""

from dataclasses import replace

import numpy as np
import pytest

from cycleda.analysis import METHODS, as_method
from cycleda.analysis.letkf.method import Letkf
from cycleda.extend import Method
from cycleda.testing import check_method


@pytest.mark.parametrize("name", [name for name in METHODS.built_in if name != "4dvar"])
def test_the_built_in_methods_keep_it(name):
    check_method(METHODS[name])


def test_a_method_that_is_a_function_keeps_it():
    check_method(as_method(lambda settings, priors: METHODS["letkf"](settings, priors)))


def spoil(change):
    class Flawed(Letkf):
        def update(self, tile, observed):
            updated = super().update(tile, observed)
            return replace(updated, ensemble=change(self, tile, updated.ensemble, observed))

    return Flawed


def write_into_the_background(method, tile, analysis, observed):
    tile.ensemble["t"].values[0] += 1
    return analysis


class ShortSighted(Letkf):
    def in_reach(self, latitude, longitude, tile):
        return np.full(len(latitude), False)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (spoil(write_into_the_background), "changes its input"),
        (spoil(lambda m, tile, x, y: x.astype(float)), "dimensions and type"),
        (spoil(lambda m, tile, x, y: x.drop_vars("q")), "does not have q"),
        (spoil(lambda m, tile, x, y: x.assign(t=x["t"] * np.nan)), "t is not finite"),
        (spoil(lambda m, tile, x, y: x.assign(t=x["t"] + 1e-3 * m.inputs.threads)), "two threads"),
        (spoil(lambda m, tile, x, y: x.assign(q=x["q"] + 1e-3 * x["q"].mean())), "depends on the tile"),
        (spoil(lambda m, tile, x, y: x if len(y.table) else x.assign(t=x["t"] * np.nan)), "without observations"),
        (ShortSighted, "depends on the tile"),
        (Method, "no closer"),
    ],
)
def test_a_flawed_method_fails_it(method, words):
    with pytest.raises(AssertionError, match=words):
        check_method(method)
