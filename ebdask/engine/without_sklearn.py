"""Importing this hides scikit-learn, which XGBoost would take over half a second to import."""

import sys

sys.modules.setdefault("sklearn", None)  # type: ignore[arg-type]
