"""Studying a finished policy."""
