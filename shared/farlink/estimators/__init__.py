"""How a point's error rate and confidence interval are obtained: counting, a formula, sampling or a model."""
