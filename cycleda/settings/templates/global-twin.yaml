# A global atmosphere observed by 400 simulated radiosondes, with an imperfect model. This is `cycleda demo`.
start: 2024-01-15T00:00     # the first analysis, UTC, on the 6 h grid
cycles: 24                  # raise it later and run again to go on
seed: 1                     # fixes the weather, the sites and the noise

model:
  kind: speedy
  truncation: 31            # 21 is twice as fast; also 42 and 63

ensemble:
  size: 20

perturbations:
  scheme: spht              # none, sppt (physics), spdt (dynamics) or spht (both)
  sppt: {std: 0.5, length_km: 800, decorrelation: 6h}
  spdt: {std: 0.25, length_km: 800, decorrelation: 3h}

twin:
  model:                    # the nature run's physics; the members' values are in the comments
    convection_hours: 3     # 6
    condensation_hours: 8   # 4
    entrainment: 1.0        # 0.5
    cloud_albedo: 0.55      # 0.43
    land_drag: 3.6e-3       # 2.4e-3
    sea_drag: 1.5e-3        # 1.0e-3
    sea_heat_exchange: 1.35e-3   # 0.9e-3
  sites: 400
  levels_hpa: [925, 850, 700, 500, 300, 200, 100]
  errors: {u: 1, v: 1, t: 1, q: 1e-3, ps: 100}   # m/s, m/s, K, kg/kg and Pa

observations:
  range_check: false        # it would reject the negative half of the noise in dry air, and so moisten the analysis
  withhold: {fraction: 0.1} # these stations only verify

analysis:
  method: letkf             # or 3dvar, hybrid, e3dvar, 4denvar, hybrid_gain or none
  localization:
    sigma_km: 700           # Gaussian, cut at 3.65 sigma
    sigma_ln_p: 0.25
  rtps: 0.9                 # relaxation to prior spread

verification:
  ensemble_scores: true     # CRPS, rank histograms and precipitation
  forecasts: {length: 36h, every: 2d}   # from the analysis mean, beside the cycles
  # impact: {every: 1d}     # which observations helped (EFSO); forecasts every member once more

executor:
  kind: local               # Prefect and Dask on this machine; also inline and slurm
