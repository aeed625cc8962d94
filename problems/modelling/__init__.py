"""Front ends that turn models in other languages into problems."""
