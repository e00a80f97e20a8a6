import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("MLFLOW_TRACKING_URI", None)
if os.environ.get("QTERM_MATRIX_DIR"):  # tests change folder, so a relative path would break
    os.environ["QTERM_MATRIX_DIR"] = os.path.abspath(os.environ["QTERM_MATRIX_DIR"])

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def matrix_dir():
    folder = os.environ.get("QTERM_MATRIX_DIR")
    if not folder:
        pytest.skip("QTERM_MATRIX_DIR is not set, so the real matrices are not at hand")
    return Path(folder)
