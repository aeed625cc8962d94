"""The interior-point method for stochastic MPCCs, with the scenario blocks on a pool of workers."""
