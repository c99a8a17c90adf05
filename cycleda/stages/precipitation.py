"""The gauge analysis of one day."""

from datetime import date
from functools import lru_cache

from cycleda.precipitation.background import load_background
from cycleda.precipitation.day import DailyAnalysis
from cycleda.precipitation.product import build_product, regrid_product
from cycleda.precipitation.regridding import build_regridder
from cycleda.store import provenance
from cycleda.store.precipitation import PrecipitationRun

_regridder = lru_cache(maxsize=1)(build_regridder)


def map_day(run: PrecipitationRun, day: date, threads: int) -> None:
    """Check a day's gauges, write its maps unless they are current, and then write its cross-validated feedback."""
    settings, end, (of_maps, of_feedback) = run.settings, run.settings.end_of(day), run.fingerprints(day)
    background = load_background(settings.background, day, end)
    work = DailyAnalysis.checked(background, provenance.read_table(run.file("gauges", day)), settings.quality)

    run.file("feedback", day).unlink(missing_ok=True)
    if not len(work.gauges.values):
        for path in run.maps(day):
            path.unlink(missing_ok=True)
    elif not all(provenance.is_current(path, of_maps) for path in run.maps(day)):
        fields, cells = work.fields(settings.analysis, threads), background.cells
        source = (
            f"cycleda, method {settings.analysis.method}, "
            f"from {len(work.gauges.values)} gauges and {len(background.members)} members"
        )
        provenance.write(run.file("maps", day), of_maps, build_product(fields, cells, end, source), end)
        if settings.regrid_degrees:
            pixels = regrid_product(fields, _regridder(cells, settings.regrid_degrees), end, source)
            provenance.write(run.file("regridded", day), of_maps, pixels, end)
    beyond = settings.cross_validation.beyond_km if settings.cross_validation else 0
    feedback = work.cross_validate(settings.analysis, settings.scored_methods, beyond, threads)
    provenance.write(run.file("feedback", day), of_feedback, feedback, end)
