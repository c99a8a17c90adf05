# The standard Lorenz-96 test: 7 members and the LETKF reach an RMSE of 0.22 (Sakov and Oke 2008).
start: 2000-01-01T00:00     # one model step of 0.05 stands for 6 h
cycles: 1000                # drop the first 400 when you score it
seed: 1

model:
  kind: lorenz96
  size: 40                  # points on the ring, which count as 1,000 km apart
  forcing: 8

ensemble:
  size: 7

twin:
  sites: null               # observe every point
  errors: {x: 1}            # standard deviation of the noise

observations:
  background_check_sigmas: null   # the published set-up has no quality control
  thinning: {horizontal_km: 0}

analysis:
  method: letkf             # or 3dvar, 4dvar, hybrid, e3dvar, 4denvar, hybrid_gain or none
  localization:
    taper: gaspari_cohn
    sigma_km: 3987          # a half-width of 7.28 points, which is sqrt(10/3) sigma
  rtps: 0
  inflation: 1.04           # multiplies the analysis perturbations

executor:
  kind: inline              # one process and no server; local runs it under Prefect
