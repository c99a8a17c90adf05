"""The sections of a run's report that show its cycles: their states, observations and analyses."""

from collections import Counter
from datetime import datetime
from pathlib import Path

import pandas as pd

from cycleda.base.times import format_time
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.flags import flag_reasons
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.table import OK
from cycleda.report import figures, run_figures
from cycleda.report.coverage import plot_coverage
from cycleda.report.document import Document
from cycleda.report.run_results import RunResults
from cycleda.store import provenance
from cycleda.store.layout import cycle_folder
from cycleda.store.records import CycleRecord
from cycleda.store.results import read_suspect_stations
from cycleda.store.summary import describe_cycle
from cycleda.verification.spectra import average_spectra, kinetic_energy_spectrum
from cycleda.verification.variable_health import NOISE, unpack

_SPECTRA_CYCLES = 8
_REASONS = {ASSIMILATED: "", WITHHELD: "it only verifies", OK: "it passed every check, and the method uses none"}
_OTHER_REASON = "its file, or one of observations.filters, flags it so"


def add_timeline(page: Document, results: RunResults) -> None:
    """Add each cycle's state and timing, the warnings and the failures."""
    cycles = results.status["cycles"]
    if not cycles:
        return
    page.section("Timeline")
    caption = "The state of each cycle, any warnings, and the time of each stage."
    page.figure("timeline", run_figures.plot_timeline(results.status, results.experiment.interval), caption)
    warnings = pd.DataFrame(results.status["warnings"][::-1], columns=["kind", "first", "last", "message"])
    page.table("warnings", warnings)
    page.data("warnings", warnings)
    failures = []
    for cycle in reversed(cycles):
        replaced = [f"replaced member {n}: {why}" for n, why in cycle["failed_members"].items()]
        skipped = [describe_cycle(cycle)] if cycle["skip"] else []
        for cause in [cycle["error"]] if cycle["error"] else skipped + replaced:
            failures.append({"cycle": cycle["cycle"], "state": cycle["state"], "cause": cause})
    page.table("failures", pd.DataFrame(failures))
    page.data("failures", pd.DataFrame(failures))
    rows = [
        {name: cycle[name] for name in ("cycle", "state", "seconds")}
        | {f"{stage}_seconds": seconds for stage, seconds in cycle["stages"].items()}
        | cycle["flags"]
        for cycle in cycles
    ]
    page.data("cycles", pd.DataFrame(rows))


def add_observations(page: Document, results: RunResults) -> None:
    """Add a recent cycle's coverage map, and the counts of QC flags in each cycle and in all."""
    totals = sum((Counter(record.flags) for _, record in results.records), Counter[str]())
    if not totals:
        return
    order = sorted(totals, key=lambda flag: (flag != ASSIMILATED, -totals[flag]))
    page.section("Observations")
    time, _ = max(reversed(results.records[-4:]), key=lambda entry: _platform_variety(entry[1]))
    path = cycle_folder(results.run, time).feedback
    if path.exists() and len(table := provenance.read_table(path)) and "x" not in set(table["variable"]):
        usable = table["flag"].isin((ASSIMILATED, WITHHELD, OK)).to_numpy()
        page.figure("coverage", plot_coverage(table, usable), f"The observations of {format_time(time)}.")
    flags = pd.DataFrame([record.flags for _, record in results.records], columns=order)
    figure = run_figures.plot_flag_counts([time for time, _ in results.records], flags, results.experiment.interval)
    page.figure("fates", figure, "What became of each cycle's observations.")
    reasons = _REASONS | flag_reasons()
    rows = [
        (flag, totals[flag], 100 * totals[flag] / totals.total(), reasons.get(flag, _OTHER_REASON)) for flag in order
    ]
    page.table("fates", pd.DataFrame(rows, columns=["flag", "values", "%", "why"]))
    if len(suspects := read_suspect_stations(results.run, results.records)):
        page.text(
            f"Stations that stay bad, with the weights that they have after {format_time(results.records[-1][0])}:"
        )
        page.table("suspects", suspects.assign(reported=suspects["reported"].map(format_time)))
        page.data("suspects", suspects.drop(columns="reported"))


def add_analysis(page: Document, results: RunResults) -> None:
    """Add the latest analysis increments, and the kinetic-energy spectra of the last cycles."""
    intact = [entry for entry in results.records[-50:] if not _lacks_fields(results.run, *entry)]
    if not intact:
        return
    time = next((time for time, record in reversed(intact) if record.flags.get(ASSIMILATED)), intact[-1][0])
    files = cycle_folder(results.run, time)
    background, analysis = (provenance.read(files.mean(stage)) for stage in ("background", "analysis"))
    page.section("Analysis")
    what = "Increments of the mean, with the assimilated sites as dots," if "level" in analysis.dims else "The means"
    figure = run_figures.plot_increments(background, analysis, provenance.read_table(files.feedback))
    page.figure("increments", figure, f"{what} at {format_time(time)}.")
    box, spectra = results.experiment.verification.box, []
    for time, _ in intact[len(intact) // 2 :][-_SPECTRA_CYCLES:] if "u" in analysis else ():
        files = cycle_folder(results.run, time)
        paths = {"free": files.free, "background": files.mean("background"), "analysis": files.mean("analysis")}
        for source, path in (paths | ({"truth": files.truth} if results.experiment.twin else {})).items():
            if (table := kinetic_energy_spectrum(provenance.read(path), box)) is not None:
                spectra.append(table.assign(source=source))
    if spectra:
        table = average_spectra(spectra)
        where = "in the verification box" if box else "of the domain, or 20°N to 70°N of a global one"
        caption = f"Kinetic-energy spectra by DCT {where}, averaged over levels and the last cycles."
        page.figure("spectra", figures.plot_spectra(table), caption)
        page.data("spectra", table)


def add_noise(page: Document, results: RunResults) -> None:
    """Add the surface-pressure tendency after each analysis, if the model's forecasts measure it."""
    measured = {time: record.innovation_stats for time, record in results.records if NOISE in record.innovation_stats}
    if not measured:
        return
    _, members, free = unpack(list(measured.values()), NOISE)["ps"].T
    table = pd.DataFrame({"cycle": list(measured), "members": members, "free": free})
    page.section("Balance")
    caption = (
        "The area mean of the surface pressure's absolute change in the first hour of each cycle's forecast. "
        "What the members have above the free run is gravity waves, from the analysis before and from perturbations."
    )
    page.figure("noise", run_figures.plot_noise(table), caption)
    page.data("noise", table.assign(**{name: table[name] / 3600 for name in ("members", "free")}))  # in Pa/s


def _platform_variety(record: CycleRecord) -> int:
    return len(record.innovation_stats.get("platforms", ())) + bool(record.flags)


def _lacks_fields(run: Path, time: datetime, record: CycleRecord) -> bool:
    return any("member" not in name for name in record.damaged_files(cycle_folder(run, time)))
