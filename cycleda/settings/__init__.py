"""The experiment file: its schema, how it is read, and the templates."""
