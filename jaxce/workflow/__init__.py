"""The everyday layer: checks, model choice and results, on NumPy and xarray objects."""
