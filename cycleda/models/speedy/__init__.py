"""The embedded global atmosphere: SPEEDY physics on a spectral core, through jcm."""
