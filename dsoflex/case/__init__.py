"""The files in which users describe a study or a single home."""
