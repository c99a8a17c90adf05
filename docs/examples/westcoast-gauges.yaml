# A storm on the US West Coast: six WRF forecasts as the background, and the gauges of the 24 h to 2010-01-01 12 UTC.
# The data are samples from the Model Evaluation Tools.
start: 2010-01-01
end: 2010-01-01
day_ends: 12h

background:
  forecast: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/precip/westcoast2010/arw-*.d01_{time:%Y%m%d%H}_02400.grib

gauges:
  - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/precip/westcoast2010/precip24_{time:%Y%m%d}12.ascii

cross_validation:
  beyond_km: 20             # two cells of the grid
