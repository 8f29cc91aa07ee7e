"""From data as users have it to checked arrays."""
