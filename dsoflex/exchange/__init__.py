"""Everything that homes and the DSO exchange. Power is in kW, positive into the home."""
