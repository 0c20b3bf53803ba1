"""The file of a saved fit, in today's format and in earlier ones."""
