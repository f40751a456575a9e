"""Files and services: reading tables, storing runs, exporting, and lakes."""
