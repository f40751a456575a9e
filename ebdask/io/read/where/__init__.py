"""The `where` option: a SQL condition, applied to rows and to what is known of whole files."""
