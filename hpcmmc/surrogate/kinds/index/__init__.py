"""A sharp function of one smooth index, as where a limiter cuts in or a resonance is met."""
