# Your own WRF domain, cycled on your own observations. It needs wrf.exe, and wrfinput and wrfbdy from real.exe.
start: 2024-01-15T06:00     # the first analysis, UTC; the members start from the wrfinput of 6 h before
cycles: 4
seed: 1

model:
  kind: wrf
  directory: ${CYCLEDA_WRF_DIR:-WRF/run}          # wrf.exe and its tables
  namelist: namelist.input                        # cycleda sets the times, the output and the seeds in a copy
  inputs: wrfinput_d01_{time:%Y-%m-%d_%H}         # one for each cycle, or at least the first
  boundaries: wrfbdy_d01                          # for the whole period; or one for each {time:...}
  # launcher: mpirun -np 16                       # or srun
  # prepare: [./run-real.sh, "{start:%Y%m%d%H}"]  # makes the inputs and boundaries that are missing

ensemble:
  size: 20                  # drawn around the first wrfinput, from the static B

perturbations:
  scheme: sppt              # WRF's own; or none
  # physics:                # the members take these in turn
  #   - physics: {cu_physics: 1}
  #   - physics: {cu_physics: 2}

observations:
  sources:
    - path: obs/prepbufr.{time:%Y%m%d%H}          # or any other format that `cycleda obs` reads
  withhold: {fraction: 0.1} # these stations only verify

analysis:
  method: e3dvar            # or letkf, 3dvar, hybrid, 4denvar, hybrid_gain or advhg
  # Errors, thinning, localization, inflation, balance and bias follow the grid. `cycleda check` prints them.
  # covariance: {path: b.nc}   # from `cycleda covariance`; without it, a generic B

executor:
  kind: local               # or slurm, with executor.slurm.cores for the launcher
  # timeout: 1h             # ends a wrf.exe that hangs
