import os
import subprocess
import sys
from pathlib import Path

import pytest
from devices import stand_in

# A short process with tiny tensors spends a good part of its time collecting garbage, for nothing.
PYTEST = "import gc, sys, pytest; gc.disable(); status = pytest.main(); gc.freeze(); sys.exit(status)"


@pytest.mark.skipif(not stand_in.AVAILABLE, reason="this torch cannot register a backend from Python")
def test_the_device_tests_pass_on_the_stand_in():
    """In a process of their own, since the stand-in would become every later test's accelerator."""
    folder = Path(__file__).with_name("on_device")
    command = [sys.executable, "-c", PYTEST, "-q", "--tb=short", "-p", "no:cacheprovider", folder]
    environment = os.environ | {"TORCHMETRO_TEST_DEVICE": stand_in.NAME}
    environment |= {"PYTEST_ADDOPTS": "", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and "skipped" not in run.stdout, run.stdout + run.stderr
