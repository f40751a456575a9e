"""Learn: each fold's prior mean, from the other folds alone."""
