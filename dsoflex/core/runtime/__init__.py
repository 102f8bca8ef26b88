"""Working on the user's machine as it is: on Windows, without a console, or installed read-only."""
