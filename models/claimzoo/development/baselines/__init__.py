"""The chain ladder, with the errors of Mack (1993) and of the bootstrap."""
