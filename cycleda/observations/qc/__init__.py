"""Quality control: screening and thinning before the forecast is known, and the checks against it afterwards."""
