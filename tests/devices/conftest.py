"""With TORCHMETRO_TEST_DEVICE set to a device, or "standin", only on_device/ runs; without it, the rest."""

import os
from pathlib import Path

if os.environ.get("TORCHMETRO_TEST_DEVICE"):
    collect_ignore = [path.name for path in Path(__file__).parent.glob("test_*.py")]
else:
    collect_ignore = ["on_device"]
