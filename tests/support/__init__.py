"""Problems, independent answers and other helpers that several test files share."""
