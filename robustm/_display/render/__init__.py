"""The same blocks as text, HTML or LaTeX, and results as JSON or CSV."""
