"""The local ensemble transform Kalman filter (Hunt et al. 2007): on fields and on arrays, with its kernel."""
