"""Studies: the only code that sees both the homes and the grid."""
