"""Terms whose effects lean on their neighbours: walks, curves, surfaces and two-way tables."""
