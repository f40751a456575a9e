"""Delta and Iceberg tables. Their libraries say which rows are live, and we read those."""
