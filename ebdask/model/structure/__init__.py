"""How rows inform each other. Start reading at `protocol.py`."""
