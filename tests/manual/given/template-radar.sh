# A made-up sounding, and one sweep of a shower in a wind that the sounding lacks.
mkdir radar
printf '970 300 12\n500 301 11 0 0\n12000 343 0.05 10 0\n20000 490 0.01 10 0\n' > input_sounding
python - <<'END'
from tests.support.volumes import radial_velocity, write_odim

site = {"lat": 35.3, "lon": -97.3, "height": 380.0}
write_odim("radar/site_20200601_1200.h5", {"DBZH": 30, "VRADH": radial_velocity(3, 8, 4)}, {"NI": 30.0}, site, elevation=3.0)
END
amend "$1" start=2020-06-01T12:00 cycles=1 model.columns=16 model.rows=14 model.levels=14 analysis.method=3dvar
