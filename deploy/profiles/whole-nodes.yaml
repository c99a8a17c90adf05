# For a cluster that hands out whole nodes: one job holds many workers.
# Copy this section into your experiment.
executor:
  kind: slurm
  timeout: 20min
  slurm:
    partition: standard
    account: my-project
    interface: ib0
    cores: 64
    workers_per_job: 40
    memory_gb: 200
    walltime: 12h
    max_jobs: 1
    idle_time: 15min
    directives: [--exclusive, --qos=normal]
    prologue:
      - module load netcdf
