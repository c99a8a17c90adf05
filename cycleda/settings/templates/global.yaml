# The embedded global model, started from a real analysis and cycled on real observations. Name your files in it.
#
# You need one global analysis, such as ERA5's or the GFS's, for 6 h before `start`, and observations for each cycle.
# `cycleda fields FILE` and `cycleda obs FILE` show how they are read, and `cycleda check` whether all is there.
start: 2020-11-01T12:00     # the first analysis, UTC, on the 6 h grid
cycles: 8                   # raise it later and run again to go on
seed: 1

model:
  kind: speedy
  truncation: 31            # 21 is twice as fast; also 42 and 63

initial:
  # GRIB or netCDF with u, v, t and q or rh, from 850 hPa or lower to 300 hPa or higher, and with z, or with the surface
  # pressure and orography. Paths count from this file's folder.
  path: analyses/{time:%Y%m%d%H}.grib
  spread_factor: 3          # the members are that state plus draws from the static B, times this

ensemble:
  size: 20

observations:
  sources:                  # PrepBUFR, BUFR, CSV, LITTLE_R and more; one line for each file of a cycle
    - path: observations/prepbufr.gdas.{time:%Y%m%d}.t{time:%H}z.nr
  when_missing: fail        # or continue, for a cycle to go without
  withhold: {fraction: 0.1} # these stations only verify

analysis:
  method: letkf             # or 3dvar, hybrid, e3dvar, 4denvar, hybrid_gain or none
  # Errors, thinning, localization, inflation, balance and bias follow the grid. `cycleda check` prints them.

verification:
  forecasts: {length: 36h, every: 1d}   # from the analysis mean, beside the cycles

# product: {}               # CF netCDF on pressure levels as the cycles go; `cycleda export` makes it afterwards

executor:
  kind: local               # Prefect and Dask on this machine; also inline and slurm
