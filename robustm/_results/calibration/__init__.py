"""From a new reading back to the value of the predictor that gave it."""
