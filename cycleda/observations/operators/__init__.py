"""Observation operators: what an instrument would read in the model's atmosphere, with tangents and adjoints."""
