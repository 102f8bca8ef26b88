"""What the analyses produce, in memory and as folders. A report or an audit needs no more."""
