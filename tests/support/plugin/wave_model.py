"""A linear model for tests, which is solved exactly: a slow and a fast wave on a ring, over a mean that drifts."""

from datetime import timedelta

import numpy as np

from cycleda.models.lorenz96 import Lorenz96

HOUR = timedelta(hours=1)
PERIOD_HOURS = {1: 96.0, 5: 2.3}  # by wavenumber; the other waves stand still


class Waves(Lorenz96):
    kind: str = "waves"
    drift: float = 0.0  # in each hour

    @property
    def time_step(self):
        return timedelta(minutes=15)

    def forecast(self, state, start, leads, perturbations):
        spectrum, turn = np.fft.rfft(state["x"].values), np.zeros(self.size // 2 + 1)
        turn[list(PERIOD_HOURS)] = 2 * np.pi / np.array(list(PERIOD_HOURS.values()))

        def after(hours):
            x = np.fft.irfft(spectrum * np.exp(1j * turn * hours)) + self.drift * hours
            return state[["x"]].copy(data={"x": x}).assign(precip=("point", np.full(self.size, hours)))

        return [after(lead / HOUR) for lead in leads]
