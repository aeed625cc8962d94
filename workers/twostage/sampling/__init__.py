"""The workers' part in evaluating one fixed decision over many scenarios."""
