"""The study of one day. It alone has both the homes and the DSO negotiate. Start at `run`."""
