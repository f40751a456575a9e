"""What a fitted model is and does, with no Dask and no files. Start reading at `fitted.py`."""
