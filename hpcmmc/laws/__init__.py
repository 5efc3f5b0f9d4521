"""The law of the inputs, as a map from the standard normal space that the chains move in."""
