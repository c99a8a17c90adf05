"""WRF's own digital filter initialization (Lynch and Huang 1994), whose namelist group holds absolute dates."""

import math
from datetime import UTC, datetime, timedelta

from cycleda.base.errors import InputError
from cycleda.models.wrf.namelist import CLOCK, Groups, Namelist

_LAUNCH, _DIABATIC, _TWICE = 1, 2, 3  # dfi_opt
_DOLPH = 7  # dfi_nfilter
_DEFAULT_STEPS = 1000  # dfi_time_dim


def is_filtered(namelist: Namelist, span: timedelta | None) -> bool:
    """Say whether WRF filters the start of a forecast, for cycleda's `span` or because the user's namelist says so."""
    return bool(span or namelist.get("dfi_control.dfi_opt", 0))


def filter_keys(namelist: Namelist, start: datetime, span: timedelta | None) -> Groups:
    """Return the filter's namelist keys for a forecast from `start`.

    With a `span`, the filter is applied twice. WRF runs back for the span without physics and filters that run. From
    its middle it runs forwards for the span with physics, and filters again. Periods up to the span are removed, and
    the cloud and rain that the member carries are kept. The boundaries stand still meanwhile: run backwards, their
    tendencies make more noise than the filter removes. The span is rounded to an even number of steps.

    Without one, a filter that the user's namelist turns on keeps its distances from that namelist's own start.

    Raises:
        InputError: The user's filter cannot serve a cycle.
    """
    if not is_filtered(namelist, span):
        return {}
    keys: dict[str, int | bool] = {"dfi_write_filtered_input": False, "dfi_write_dfi_history": False}
    if (step := namelist.get("domains.time_step_dfi", -1)) <= 0 and (step := namelist.step_seconds) <= 0:
        raise InputError(f"{namelist.path}: the digital filter needs a fixed step. Set time_step_dfi.")
    if span:
        forwards = timedelta(seconds=round(max(round(span.total_seconds() / (2 * step)), 1) * step))
        back = 2 * forwards
        own = {"dfi_nfilter": _DOLPH, "dfi_savehydmeteors": 1}
        keys |= {key: namelist.get(f"dfi_control.{key}", value) for key, value in own.items()}
        keys |= {"dfi_opt": _TWICE, "dfi_cutoff_seconds": int(back.total_seconds())}
    else:
        back, forwards = _read_distances(namelist)
    steps = math.ceil((back + forwards).total_seconds() / step) + 2
    keys["dfi_time_dim"] = max(steps, namelist.get("dfi_control.dfi_time_dim", _DEFAULT_STEPS))
    for key, time in (("bckstop", start - back), ("fwdstop", start + forwards)):
        keys |= {f"dfi_{key}_{unit}": getattr(time, unit) for unit in CLOCK}
    boundaries = {"constant_bc": namelist.get("bdy_control.constant_bc", True)} if span else {}
    return {"dfi_control": keys, "bdy_control": boundaries}


def _read_distances(namelist: Namelist) -> tuple[timedelta, timedelta]:
    """How far back and how far forwards the user's filter runs."""
    if (option := namelist.get("dfi_control.dfi_opt")) not in (_DIABATIC, _TWICE):
        cause = "starts the forecast late, in the middle of the filter" if option == _LAUNCH else "is no filter"
        raise InputError(f"{namelist.path}: dfi_opt is {option}, which {cause}. Set it to 3, or to 0.")
    start, earliest, latest = (
        _read_time(namelist, key)
        for key in ("time_control.start", "dfi_control.dfi_bckstop", "dfi_control.dfi_fwdstop")
    )
    if not start - timedelta(days=1) <= earliest < start < latest <= start + timedelta(days=1):
        raise InputError(
            f"{namelist.path}: the digital filter runs from {earliest:%Y-%m-%d %H:%M} to {latest:%Y-%m-%d %H:%M}. Put "
            f"dfi_bckstop_* and dfi_fwdstop_* within a day before and after its own start, {start:%Y-%m-%d %H:%M}."
        )
    return start - earliest, latest - start


def _read_time(namelist: Namelist, key: str) -> datetime:
    parts = [namelist.get(f"{key}_{unit}", 0 if unit in ("minute", "second") else None) for unit in CLOCK]
    try:
        return datetime(*parts).replace(tzinfo=UTC)
    except (TypeError, ValueError):
        name = key.split(".")[1]
        raise InputError(f"{namelist.path}: {name}_* is no whole date, and dfi_opt needs it. Complete it.") from None
