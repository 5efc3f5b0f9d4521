"""Surrogates of the model: arrays in, arrays out."""
