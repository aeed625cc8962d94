"""How samples of a law are drawn."""
