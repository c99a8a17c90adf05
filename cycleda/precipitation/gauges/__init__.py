"""Rain gauges: their files, their days and their errors."""
