"""Rasters that are filled tile by tile, on Dask, with a coarse level that joins the tiles."""
