"""Chains, weights, estimators and their errors: arrays in, arrays out."""
