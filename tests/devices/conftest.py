"""The tests in on_device/ are collected only when TORCHMETRO_TEST_DEVICE names a device, or "standin"."""

import os

collect_ignore = ["test_stand_in.py" if os.environ.get("TORCHMETRO_TEST_DEVICE") else "on_device"]
