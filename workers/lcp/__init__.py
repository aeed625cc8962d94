"""The workers' part in a stochastic linear complementarity problem (LCP): solving the scenarios' LCPs."""
