"""One analysis of the user's own files, with no cycling."""

from pathlib import Path

from prefect import flow

from cycleda.base.files import ensure_directory
from cycleda.base.times import format_time
from cycleda.flows.analysis import run_stages
from cycleda.flows.runtime.executors import Executor
from cycleda.flows.runtime.launch import launch, require_workers
from cycleda.stages.analysis.inputs import FileInputs
from cycleda.stages.analysis.request import AnalysisRequest, check_request, prepare_directory, write_increment
from cycleda.stages.analysis.resources import count_tiles
from cycleda.store.layout import CycleFolder
from cycleda.store.lock import write_lock
from cycleda.tasks.analysis import analyse_files


@flow(name="cycleda-analysis", persist_result=False, validate_parameters=False)
def analysis_flow(out: Path, values: int, tiles: int | None, inputs: FileInputs, executor: Executor) -> None:
    """Analyse member files that hold `values` numbers in all, in `tiles` tiles or else as many as they need."""
    if (tiles := count_tiles(values, tiles, executor.capacity("analysis")[0])) == 1:
        executor.result(executor.submit(analyse_files, inputs, pool="analysis"))
    else:
        run_stages(inputs, tiles, executor)


def run_analysis(request: AnalysisRequest) -> CycleFolder:
    """Check the input, bring the output directory up to date with it, and return that directory.

    Raises:
        InputError: A file or a setting is wrong. Nothing has been written unless a member's values were.
        RunError: The analysis failed.
    """
    inputs, table, values = check_request(request)
    files, executor = inputs.files, request.settings.executor
    with write_lock(ensure_directory(files.path)):
        prepare_directory(request, inputs, table)
        if not inputs.is_done():
            require_workers(executor)
            name = f"analysis {format_time(inputs.time)}"
            launch(analysis_flow, name, executor, files.path, values, executor.analysis_tiles, inputs=inputs)
        if request.single:
            write_increment(inputs)
    return files
