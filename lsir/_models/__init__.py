"""The three model classes."""
