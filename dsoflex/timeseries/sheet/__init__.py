"""The first stage of reading: from a file's bytes to named columns of text cells."""
