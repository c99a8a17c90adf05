"""An analysis method: ensemble optimal interpolation (Evensen 2003), which moves the mean and keeps the spread."""

from dataclasses import replace

import numpy as np

from cycleda.extend import Method, Observed, Tile

STATE = ("u", "v", "t", "q", "ps", "x")


class EnsembleOI(Method):
    """Each column's mean moves by X (Y'Y + (k - 1) I)^-1 Y'd, from the observations within one sigma_km of it."""

    def update(self, tile: Tile, observed: Observed) -> Tile:
        table, hofx, ensemble = observed.table, observed.equivalents, tile.ensemble.copy(deep=True)
        north, east = np.radians(table["latitude"].to_numpy()), np.radians(table["longitude"].to_numpy())
        sites = tile.radius_km * np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        values, errors, size = table["value"].to_numpy(), table["error"].to_numpy(), len(hofx)
        for column in np.ndindex(tile.positions.shape[:-1]):
            near = np.linalg.norm(sites - tile.positions[column], axis=1) < self.settings.localization.sigma_km
            mean = hofx[:, near].mean(axis=0)
            y, d = (hofx[:, near] - mean) / errors[near], (values[near] - mean) / errors[near]
            weights = np.linalg.solve(y @ y.T + (size - 1) * np.eye(size), y @ d)
            for name in ensemble.keys() & STATE:
                members = ensemble[name].values[..., *column]
                members += weights @ (members - members.mean(axis=0))
        return replace(tile, ensemble=ensemble)
