"""A model, a reader, an observation operator and a quality filter for cycleda."""
