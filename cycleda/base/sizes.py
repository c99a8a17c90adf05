"""Amounts of memory and disk as users read them."""


def format_size(size: float) -> str:
    """Write a number of bytes in MB, GB or TB."""
    scale, unit = (1e12, "TB") if size >= 1e12 else (1e9, "GB") if size >= 1e9 else (1e6, "MB")
    return f"{size / scale:,.1f} {unit}"
