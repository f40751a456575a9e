"""The stable codes of warnings. Options need them too, so nothing is imported here."""

CODES = (
    "leaky_covariate",
    "se_from_estimate",
    "se_too_large",
    "zero_prior_variance",
    "useless_covariates",
    "gross_outliers",
    "repeated_ids",
    "rows_without_data",
    "bad_rows",
    "small_folds",
)
