"""The controllable devices: their settings, physics and uncontrolled behaviour."""
