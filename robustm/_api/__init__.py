"""The public signatures, and the one pipeline behind them."""
