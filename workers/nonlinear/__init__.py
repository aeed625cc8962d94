"""Blocks of the interior-point method: their iterates, KKT matrices and optimality conditions."""
