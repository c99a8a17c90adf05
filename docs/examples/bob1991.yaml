# Hurricane Bob: the North American radiosondes of 17-20 August 1991, cycled through the embedded global model.
# The ensemble starts from the model's own climate and knows nothing of the real weather.
start: 1991-08-17T12:00
cycles: 13                  # soundings come at 00 and 12 UTC; the cycles between them pass through
seed: 1

model:
  kind: speedy
  truncation: 31

ensemble:
  size: 20

perturbations:
  scheme: spht

observations:
  sources:
    - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/obs/bob1991/soundings.csv
      platform: sonde
      columns:
        time: time
        station: wmo        # six stations have no call sign
        latitude: latitude
        longitude: longitude
        pressure: {name: pressure_hPa, unit: hPa}
        height: {name: height_m, unit: m}
        t: {name: temperature_C, unit: degC}
        dewpoint: {name: dewpoint_C, unit: degC}
        wind_direction: {name: wind_dir_deg, unit: degree}
        wind_speed: {name: wind_speed_ms, unit: m/s}
  variables: [u, v, t, q]
  bottom_hpa: 850           # the model has no diurnal cycle, and only one level in the boundary layer
  top_hpa: 200              # its two levels above this do not resolve the tropopause
  representativeness: {u: 2, v: 2, t: 1, q: 1e-3}   # what a 400 km grid cannot hold; m/s, K and kg/kg
  thinning: {vertical_hpa: 100}                     # about one value for each model level
  withhold:                 # every fifth station in order of WMO number
    stations: [71115, 71722, 71853, 72210, 72240, 72265, 72317, 72363, 72402,
               72451, 72486, 72553, 72606, 72662, 72764, 76225, 76612]

analysis:
  method: letkf
  localization: {sigma_km: 700, sigma_ln_p: 0.25}
  rtps: 0.9
