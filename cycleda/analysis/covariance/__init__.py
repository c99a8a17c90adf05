"""Background error covariances: the static B with its training, and the localized covariance of an ensemble."""
