"""Verifying any gridded forecast against another grid or against observations."""
