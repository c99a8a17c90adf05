"""The analysis pipeline, which serves the cycle and `cycleda analyse`, whatever the method and the size."""
