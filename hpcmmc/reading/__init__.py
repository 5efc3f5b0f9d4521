"""What users write, read with errors that name the cause: keys, text, code and its digests."""
