# The demo's twin with its soundings on land, and AMSU-A on two satellites with a bias that varies along the scan.
start: 2024-01-15T00:00
cycles: 40
seed: 1

model: {kind: speedy, truncation: 31}
ensemble: {size: 20}

perturbations:
  scheme: spht
  sppt: {std: 0.5, length_km: 800, decorrelation: 6h}
  spdt: {std: 0.25, length_km: 800, decorrelation: 3h}

twin:
  model:
    convection_hours: 3
    condensation_hours: 8
    entrainment: 1.0
    cloud_albedo: 0.55
    land_drag: 3.6e-3
    sea_drag: 1.5e-3
    sea_heat_exchange: 1.35e-3
  sites: 400
  land_only: true
  satellites:
    - {satellite: 223, ascending_hour: 13.5, channels: [5, 6, 7, 8], bias: [1.0, 0.4, 0.3]}
    - {satellite: 4, ascending_hour: 21.5, channels: [5, 6, 7, 8], bias: [1.0, -0.3, -0.2]}

observations:
  range_check: false
  radiances:
    thinning_km: 400
    max_share_above_top: 0.1
    bias_correction: {memory: 200, air_mass: false}

analysis:
  localization: {sigma_km: 700, sigma_ln_p: 0.25}
  rtps: 0.9

verification:
  regions: {south: {north: 0}, north: {south: 0}}

executor: {kind: inline}
