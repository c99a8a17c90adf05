"""Finding the gates that are not weather. They become "missing", never "no echo": rain may lie behind clutter."""

import numpy as np
from scipy import ndimage

from cycleda.grids.base import Floats
from cycleda.observations.radar.beam import locate_gates
from cycleda.observations.radar.volume import Sweep
from cycleda.observations.rows import Mask

MIN_ECHO_GATES = 10  # gates
MIN_CORRELATION, HAIL_DBZ = 0.8, 45.0
CLUTTER_TOP_M, STILL_M_S = 2000.0, 1.0
ROUGH_AND_STILL_DB, ROUGH_DB = 3.5, 7.0
MIN_COHERENCE, OUTLIER_M_S = 0.5, 10.0


def find_clutter(echo: Sweep, velocity: Floats, correlation: Floats) -> Mask:
    """Mark low echoes that are rough and stand still, or are very rough, and uncorrelated ones short of hail.

    Roughness is the root of the mean of -(step in) x (step out) along the ray, over 3 rays and 9 gates. That is the
    standard deviation of what changes from gate to gate, to which the steep flank of a storm adds nothing.

    Args:
        echo: A sweep of reflectivity.
        velocity: m/s on its gates, as [ray, gate], with NaN where it is unknown.
        correlation: The correlation coefficient, likewise.
    """
    dbz = np.where(np.isfinite(echo.values), echo.values, np.nan)
    low = locate_gates(echo.range, echo.elevation)[1] < CLUTTER_TOP_M
    rough = np.full(dbz.shape, False)
    if low.any():
        steps = np.diff(dbz[:, low], axis=1, prepend=np.float32("nan"), append=np.float32("nan"))
        squares = _local_mean(-steps[:, :-1] * steps[:, 1:], (3, 9))
        rough[:, low] = squares > np.where(np.abs(velocity[:, low]) < STILL_M_S, ROUGH_AND_STILL_DB, ROUGH_DB) ** 2
    return np.isfinite(dbz) & (rough | ((_local_mean(correlation, (3, 5)) < MIN_CORRELATION) & (dbz < HAIL_DBZ)))


def find_noise(velocity: Sweep) -> Mask:
    """Mark the velocities [ray, gate] that their neighbours do not bear out.

    They are compared as phases, so folding does not matter. This also finds the gates that a dual-PRF radar has put in
    the wrong interval.
    """
    phase = np.float32(np.pi / velocity.nyquist) * velocity.values
    cosine, sine = (_local_mean(part(phase), (3, 5)) for part in (np.cos, np.sin))
    astray = np.cos(phase - np.arctan2(sine, cosine)) < np.cos(np.pi * min(OUTLIER_M_S / velocity.nyquist, 0.5))
    return astray | (np.hypot(cosine, sine) < MIN_COHERENCE)


def find_speckle(sweep: Sweep) -> Mask:
    """Mark the patches of only a few gates. The sweep is wrapped, so that a patch across north is counted whole."""
    filled, margin = np.isfinite(sweep.values), MIN_ECHO_GATES if sweep.joins_next()[-1] else 0
    patches = ndimage.label(np.pad(filled, ((margin, margin), (0, 0)), "wrap"), np.ones((3, 3)))[0]
    return filled & (np.bincount(patches.ravel()) < MIN_ECHO_GATES)[patches[margin : margin + len(filled)]]


def _local_mean(values: Floats, size: tuple[int, int]) -> Floats:
    if not (known := np.isfinite(values)).any():
        return values
    total, count = (
        ndimage.uniform_filter(part.astype(np.float32), size, mode=("wrap", "constant"))
        for part in (np.where(known, values, 0), known)
    )
    return np.divide(total, count, out=np.full(total.shape, np.nan, np.float32), where=count > 0.5 / np.prod(size))
