"""What a step needs besides the state. It is passed as data, so models of one shape share their compiled code."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from cycleda.grids.base import Floats
from cycleda.models.cloud.atmosphere import exner

if TYPE_CHECKING:
    from cycleda.models.cloud.model import Cloud

WAVE_SPEED = 30.0  # m/s, of the gravity waves that leave through an open side
_ABSORPTION_SECONDS = 300.0  # at the lid


class Constants(NamedTuple):
    """Profiles are [z, 1, 1], from the ground up. Tuples go by axis: z, y, x."""

    dt: Any
    spacing: tuple[Any, ...]
    diffusivity: Any
    surface_pressure: Any
    pressure: Any
    exner: Any
    theta: Any
    q: Any
    rho: Any
    rho_faces: Any
    vertical_laplacians: tuple[Any, ...]
    """The matrices of d/dz (rho d/dz) / rho, for values at the centres and on the faces."""
    unmixing: tuple[Any, ...]
    """For each carried variable, the tendency that keeps mixing from wearing down the sounding."""
    absorption: Any
    absorption_faces: Any
    outlets: tuple[Any, ...]
    """The modes of the divergence, and the v and u, of an even outflow whose mean mode is 1."""
    to_modes: tuple[Any, ...]
    from_modes: tuple[Any, ...]
    inverse_laplacian: Any


def build_constants(model: "Cloud") -> Constants:
    """Compute the base-state profiles, the mixing matrices and the pressure solver's eigenvectors of a model."""
    counts, spacing = (model.levels, model.rows, model.columns), model.spacing()
    faces = spacing[0] * np.arange(model.levels + 1)
    air, rho_faces = model.atmosphere().at(model.heights()), model.atmosphere().at(faces)["rho"]
    rho = air["rho"]

    centres, between = (_laplacian(weights, periodic=False) / spacing[0] ** 2 for weights in (rho_faces[1:-1], rho))

    def unmixing(profile: Floats) -> Floats:
        return _column(-model.diffusivity * centres @ profile / rho)

    def absorption(heights: Floats) -> Floats:
        depth = np.clip(1 - (faces[-1] - heights) / max(1000 * model.absorbing_km, 1e-9), 0, 1)
        return _column(-np.expm1(-dt / _ABSORPTION_SECONDS * np.sin(np.pi / 2 * depth) ** 2))

    dt, periodic = model.step.total_seconds(), model.sides == "periodic"
    vertical = eigh(centres, np.diag(rho))
    horizontal = (eigh(_laplacian(np.ones(counts[k] - 1 + periodic), periodic) / spacing[k] ** 2) for k in (1, 2))
    modes = [vertical, *horizontal]
    eigenvalues = modes[0][0][:, None, None] + modes[1][0][:, None] + modes[2][0]
    eigenvalues[-1, -1, -1] = np.inf  # the constant
    to_modes = (rho[:, None] * vertical[1], modes[1][1], modes[2][1])
    v, u = (np.r_[-1, np.zeros(count - 1), 1] for count in counts[1:])
    divergence = np.diff(v)[:, None] / spacing[1] + np.diff(u) / spacing[2]
    outflow = _column(to_modes[0].sum(axis=0)) * (to_modes[1].T @ divergence @ to_modes[2])
    return Constants(
        dt=dt,
        spacing=spacing,
        diffusivity=model.diffusivity,
        surface_pressure=model.atmosphere().surface_pressure,
        pressure=_column(air["p"]),
        exner=_column(exner(air["p"])),
        theta=_column(air["theta"]),
        q=_column(air["q"]),
        rho=_column(rho),
        rho_faces=_column(rho_faces),
        vertical_laplacians=(centres / rho[:, None], between / rho_faces[:, None]),
        unmixing=(0.0, *(unmixing(air[name]) for name in ("v", "u", "theta", "q")), 0.0),
        absorption=absorption(model.heights()),
        absorption_faces=absorption(faces),
        outlets=tuple(each / outflow[-1, -1, -1] for each in (outflow, v[:, None], u)),
        to_modes=to_modes,
        from_modes=tuple(vectors.T for _, vectors in modes),
        inverse_laplacian=1 / eigenvalues,
    )


def _laplacian(weights: Floats, periodic: bool) -> Floats:
    """-D' W D, where D takes differences across the inner faces."""
    cells = np.eye(len(weights) + (not periodic))
    differences = (np.roll(cells, -1, axis=0) - cells)[: len(weights)]
    return -differences.T @ (weights[:, None] * differences)


def _column(profile: Floats) -> Floats:
    return profile[:, None, None]
