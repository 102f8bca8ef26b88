"""From a case to what a study starts with. All problems of the input surface here."""
