"""A folder for each estimator. Other packages see them only through `base` and `registry`."""
