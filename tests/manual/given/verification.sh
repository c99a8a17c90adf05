export MAX_CYCLES=16
cycleda init lorenz96 control.yaml
printf 'base: control.yaml\nvariants: {control: {}, new: {analysis.inflation: 1.1}}\n' > set.yaml
cycleda run set.yaml
cp -r runs/set/control/seed-1 runs/control
cp -r runs/set/new/seed-1 runs/new
