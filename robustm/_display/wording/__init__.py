"""What summaries, warnings and reports say."""
