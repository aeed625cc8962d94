"""The two-stage methods that sample, their confidence intervals, and the evaluation of a decision."""
