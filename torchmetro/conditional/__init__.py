"""The mathematics of conditional tests."""
