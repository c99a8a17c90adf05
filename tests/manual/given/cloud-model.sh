# The first volume alone, by 3D-Var on a small grid. benchmarks/cloud.py runs the example as it is.
export MAX_CYCLES=1
amend docs/examples/captains-flat.yaml model.columns=16 model.rows=14 model.levels=14 analysis.method=3dvar
