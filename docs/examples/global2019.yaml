# Four days of the world's soundings and land stations, in the embedded global model. Nothing is tuned here:
# `cycleda check` prints the settings that are chosen for this model and grid.
start: 2019-02-17T00:00
cycles: 15

model: speedy

observations:
  sources:
    - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/obs/global2019/soundings.csv.gz
    - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/obs/global2019/surface.csv.gz
  withhold: {fraction: 0.2}   # these stations only verify

analysis:
  method: e3dvar
