"""Write: run folders, the models inside them, and lakes of runs."""
