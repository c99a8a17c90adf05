# Daily precipitation maps from rain gauges and a gridded archive, with `cycleda precip`.
start: 1996-01-01
end: 1996-01-31             # null goes on up to the present
day_ends: 24h               # after 00 UTC of the date: 12h is noon to noon, and 31h ends at 07 UTC on the next date

background:
  archive: archive/*.nc     # daily fields of a reanalysis or climate model; the maps are on its grid
  # forecast: members/{time:%Y%m%d%H}/*.grib    # or instead a forecast ensemble of the day
  # mask: land.nc

gauges:
  - path: gauges.csv        # long or wide CSV, GHCN-Daily or MET text; * and {time:%Y} choose several files
    stations: stations.csv  # station, latitude, longitude; leave it out if the rows have positions
    # units: mm
    # day_ends: 31h         # if these gauges' day differs from the map's

analysis:
  method: hybrid            # letkf is Muto and Kotsuki's method; oi and idw are the baselines

cross_validation:           # null turns it off
  methods: [hybrid, letkf, oi, idw]
  beyond_km: 0              # also withhold the gauges this close to the one that is estimated

regrid_degrees: null        # such as 0.5, for a second set of maps with the same total

executor:
  kind: inline              # local and slurm share out the days, under Prefect

schedule:
  delay: 6h                 # `cycleda serve` maps each day this long after it ends
