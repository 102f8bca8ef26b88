"""The HTML reports, their figures, and the sentences that the terminal shares with them."""
