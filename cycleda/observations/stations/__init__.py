"""What the cycles learn of single stations: their biases, and which of them stay bad."""
