# For a cluster that hands out single cores: many small jobs, which start sooner than a large one.
# Copy this section into your experiment.
executor:
  kind: slurm
  timeout: 20min
  slurm:
    partition: compute
    account: my-project
    cores: 1
    memory_gb: 4
    walltime: 2h
    max_jobs: 20
    analysis:               # one wider job, because the LETKF is threaded
      cores: 16
      memory_gb: 32
      max_jobs: 1
