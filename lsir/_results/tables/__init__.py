"""Summaries, and their text."""
