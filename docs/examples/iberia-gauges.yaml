# A wet Iberian winter from AEMET's raw files, with a regional climate model as the archive. Gauge data: AEMET.
start: 1996-01-01
end: 1996-02-29
day_ends: 31h               # AEMET's day runs from 07 to 07 UTC, and bears the date on which it begins

background:
  archive: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/precip/iberia/racmo22e_0.44deg_djf_1983-2002.nc

gauges:
  - path: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/precip/iberia/aemet_raw_1996.CSV.gz
    stations: ${CYCLEDA_SAMPLE_DATA:-../../../shared/data}/precip/iberia/aemet_raw_maestro.csv
    encoding: latin-1

cross_validation:
  beyond_km: 30             # many cities have two gauges, and one would give the other away

regrid_degrees: 0.5
