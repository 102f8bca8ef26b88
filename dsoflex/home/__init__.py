"""The household side. Power is in kW, positive into the home."""
