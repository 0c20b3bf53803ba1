"""A fitted mixture against its claims: tests of fit, the tail's experience and its threshold."""
