"""Each option, defined once. Keywords, flags and job-file keys all come from these fields.

Only the standard library is imported here, so that `ebdask --help` stays quick.
"""
