"""Daily precipitation from rain gauges."""
