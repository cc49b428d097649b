"""What the summaries and reports of all estimators say alike."""
