"""The passes over a table, in order: open, scan, sample, learn, apply and summarise.

Start reading at `jobs.py`. Each pass maps the model's pure steps over partitions.
"""
