"""The run directory, which is the truth about a run."""
