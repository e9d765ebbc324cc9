"""Parsers of mesh files. Each returns `Contents`, and none communicates."""
