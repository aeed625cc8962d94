"""Methods that sample, the confidence intervals they report, and the evaluation of a decision."""
