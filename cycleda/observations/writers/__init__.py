"""Writing the observation table in the formats that other systems read."""

from cycleda.observations.writers.csv import write_csv

__all__ = ["write_csv"]
