"""What a fitted model is asked: predictions, totals, risks and parameters."""
