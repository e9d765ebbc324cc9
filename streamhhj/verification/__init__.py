"""Problems with a known solution."""
