"""The parts of `gbc plan`."""
