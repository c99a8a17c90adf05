# Hurricane Bob: the North American radiosondes and surface reports of 17-20 August 1991, in the embedded global model.
# The ensemble starts from the model's own climate and knows nothing of the real weather.
start: 1991-08-17T12:00
cycles: 13                  # soundings come at 00 and 12 UTC, and surface reports from 06 UTC on the 19th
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
    - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/obs/bob1991/surface.csv.gz
      platform: metar
      columns:
        time: time
        station: station
        latitude: latitude
        longitude: longitude
        elevation: {name: elevation_m, unit: m}
        mslp: {name: mslp_hPa, unit: hPa}
        altimeter: {name: altimeter_inHg, unit: inHg}
        t: {name: temperature_F, unit: degF}
        dewpoint: {name: dewpoint_F, unit: degF}
        wind_direction: {name: wind_dir_deg, unit: degree}
        wind_speed: {name: wind_speed_kt, unit: knot}
  variables: [u, v, t, q, ps, mslp]
  block:                    # of the surface reports only pressure is used, as the model has no day and night
    - {platform: metar, variable: "[uvtq]"}
  bottom_hpa: 850           # the model has no diurnal cycle, and only one level in the boundary layer
  top_hpa: 200              # its two levels above this do not resolve the tropopause
  representativeness: {u: 2, v: 2, t: 1, q: 1e-3, ps: 100, mslp: 100}   # what a 400 km grid cannot hold, in SI units
  thinning:
    vertical_hpa: 100           # about one value for each model level
    platform_km: {metar: 400}   # and for each grid box
  withhold:                 # every fifth station in order of WMO number
    stations: [71115, 71722, 71853, 72210, 72240, 72265, 72317, 72363, 72402,
               72451, 72486, 72553, 72606, 72662, 72764, 76225, 76612]

analysis:
  method: letkf
  localization: {sigma_km: 700, sigma_ln_p: 0.25}
  rtps: 0.9
