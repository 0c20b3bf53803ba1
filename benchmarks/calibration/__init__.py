"""The studies behind docs/calibration.md."""
