"""Running the tasks of any analysis in other processes, and resuming them."""
