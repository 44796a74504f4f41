"""What a test returns, and how it is put together."""
