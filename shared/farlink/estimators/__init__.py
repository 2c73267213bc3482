"""How the error rate of a point, and its confidence interval, are obtained: counting, a formula, sampling or a model."""
