# One analysis of NCEP's global PrepBUFR for 2020-11-01 12 UTC: soundings, land surface reports and aircraft.
# The background is drawn from the model's own climate, so the analysis learns all its weather from these files.
start: 2020-11-01T12:00
cycles: 1
seed: 1

model:
  kind: speedy
  truncation: 31

ensemble:
  size: 20

observations:
  sources:
    - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/obs/prepbufr/ADPUPA.prepbufr
    - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/obs/prepbufr/gdas.t{time:%H}z.adpsfc.prepbufr
    - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/obs/prepbufr/gdas.t{time:%H}z.acft_profiles.prepbufr
  top_hpa: 200              # the model's two levels above this do not resolve the tropopause
  representativeness: {u: 2, v: 2, t: 1, q: 1e-3, ps: 100, mslp: 100}   # what a 400 km grid cannot hold, in SI units
  thinning: {horizontal_km: 200, vertical_hpa: 100}                     # the grid can use no more
  withhold: {fraction: 0.2}

analysis:
  method: letkf
  localization: {sigma_km: 700, sigma_ln_p: 0.25}
