"""Arms and metrics as jointly Gaussian, in their effects and in their noise.

The other rows of an experiment show part of a row's noise, which is taken out of its estimate
before its metric's own prior is applied. `joint.py` and `contrasts.py` are that model, which is
exact under normal priors. `scales.py` suits it to arms under other priors, and `metrics.py`
fits it across metrics. Models of format 2 have those scales across metrics too.
"""
