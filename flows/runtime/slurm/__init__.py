"""All that knows SLURM: its commands, the jobs that hold Dask workers, and how many of them are asked for."""
