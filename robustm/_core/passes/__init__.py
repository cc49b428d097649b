"""Huber's fits where the rows can only be read in passes, as those of a Dask frame."""
