"""What makes the manual: its reference, its examples and its site."""
