"""Models that are separate programs, run in a work directory of their own."""
