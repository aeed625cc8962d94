"""The examples that `scenarist example` writes out."""
